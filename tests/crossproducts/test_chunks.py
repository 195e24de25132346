"""The products that a generalized fit asks of a chunk, against the dense model matrix."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from mssm_dist.crossproducts import cells
from mssm_dist.crossproducts.chunks import make_chunk
from mssm_dist.crossproducts.systems import cholesky_system
from tests.linalg.dense import Problem, study

FORMULA = (
    'y ~ type + s(time, by=type, bs="ps", k=7) + s(w, k=4) + ti(time, w, k=c(4,3))'
    ' + s(item, bs="re") + s(time, series, bs="fs", xt="ps", m=c(2,1), k=5) + s(series, bs="re")'
)
LAYOUTS = [{}, {"products": True}, {"levels": True}, {"levels": True, "products": True}]
STUDIES = {
    "shared times": study(n_trials=60, gaps=True),
    "own times": study("own"),
    "repeated times": study().assign(at=lambda rows: rows.time.round(1)),
}


def with_predictors(problem, n_parameters):
    """The last terms, or the last one, moved to further linear predictors."""
    design = problem.plan.design
    owners = {1: [0] * 8, 2: [0] * 7 + [1], 3: [0, 0, 0, 1, 1, 2, 2, 2]}[n_parameters]
    terms = tuple(replace(t, parameter=k) for t, k in zip(design.terms, owners, strict=True))
    layout = replace(problem.plan.layout, design=replace(design, terms=terms))
    return Problem(replace(problem.plan, layout=layout), problem.observed)


@pytest.mark.parametrize("n_parameters", [1, 2, 3])
@pytest.mark.parametrize("name", STUDIES)
@pytest.mark.parametrize("options", LAYOUTS, ids=str)
def test_a_chunks_products_are_those_of_the_model_matrix(options, name, n_parameters):
    formula = FORMULA.replace("time", "at") if name == "repeated times" else FORMULA
    problem = with_predictors(Problem.of(formula, STUDIES[name]), n_parameters)
    layout, observed, rng = (
        problem.planned(**options).layout,
        problem.observed,
        np.random.default_rng(0),
    )
    design, shape = layout.design, (len(problem.y), n_parameters)
    owners = np.repeat([term.parameter for term in design.terms], np.diff(design.starts))
    x = problem.matrix[:, None, :] * (owners == np.arange(n_parameters)[:, None])
    coef, values = rng.normal(size=design.n_coef), rng.normal(size=shape)
    roots = rng.normal(size=(*shape, n_parameters))
    chunk = make_chunk(layout, observed.rows, observed.bounds)

    assert_allclose(chunk.times(coef), x @ coef, atol=1e-10)

    gram, responses = chunk.curvature(roots.mT @ roots), chunk.transposed(values, 1.0)
    system = cholesky_system(layout, gram, responses, "blocked")
    solution = system.solve(np.ones(len(system.penalties)))
    weighted = (roots @ x).reshape(-1, design.n_coef)
    hessian = weighted.T @ weighted + problem.penalties.sum(axis=0)
    expected = np.linalg.solve(hessian, np.einsum("ikc,ik->c", x, values))
    assert_allclose(system.coefficients(solution), expected, atol=1e-8)
    assert solution.log_determinant == pytest.approx(np.linalg.slogdet(hessian)[1], rel=1e-10)


@pytest.mark.parametrize(
    ("name", "kind"), [("shared times", cells.Table), ("own times", cells.Batches)]
)
def test_only_series_that_share_their_times_are_put_in_a_table(name, kind):
    frame = STUDIES[name]
    bounds = np.r_[0, frame.groupby("trial").size().cumsum()]
    assert isinstance(cells.arrange(pd.factorize(frame.time)[0], bounds, 10), kind)
