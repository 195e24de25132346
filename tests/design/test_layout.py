import numpy as np
import pandas as pd
import pytest

from mssm_dist.design.observations import model_table, observe
from mssm_dist.design.plan import make_plan
from mssm_dist.design.specification import Specification
from mssm_dist.families import Poisson
from mssm_dist.importers.simulate import simulate_frame
from tests.linalg.dense import study
from workflows import hazard

PAPER = """
    Cz ~ type + s(time, by=type, bs="ps", k=21) + s(w, by=type, bs="ps", k=11)
       + ti(time, w, by=type, bs="ps", k=c(11,6), np=FALSE)
       + s(time, epoch, bs="fs", xt="ps", m=c(2,1), k=21)
"""


def plan_of(formula, frame, **options):
    spec = Specification(formula=formula, **options)
    return make_plan(spec, observe(spec, model_table(spec, frame)), len(frame))[0]


@pytest.mark.parametrize("jitter", [False, True])
def test_the_papers_model_takes_the_shared_path_from_its_covariates_alone(jitter):
    frame = simulate_frame(trials=200, channels=1, jitter=jitter).sample(frac=1, random_state=0)
    plan = plan_of(PAPER, frame.assign(epoch=frame.trial.astype(str)))
    assert (plan.solver, plan.layout.shared, plan.layout.varying) == ("blocked", True, {"time"})
    assert plan.layout.n_border == 243


def test_the_factor_with_the_most_coefficients_is_eliminated():
    formula = 'y ~ s(trial, bs="re") + s(time, item, bs="fs", k=5) + s(subject, bs="re")'
    assert plan_of(formula, study()).layout.grouping.variables == ("item",)


def test_a_factor_that_changes_within_whitened_series_is_not_eliminated():
    frame = study().assign(word=lambda rows: (np.arange(len(rows)) % 40).astype(str))
    formula = 'y ~ s(word, bs="re") + s(subject, bs="re")'
    plan = plan_of(formula, frame, series=("trial",), time="time", ar1=0.5)
    assert plan.layout.grouping.variables == ("subject",)


def test_auto_is_sparse_for_many_levels_that_cannot_be_eliminated():
    rows = np.arange(6000)
    frame = pd.DataFrame({"y": np.sin(rows), "word": (rows % 3000).astype(str), "time": rows})
    options = {"series": ("trial",), "time": "time"}
    formula, frame = 'y ~ s(word, bs="re")', frame.assign(trial=rows // 100)
    assert plan_of(formula, frame, **options).solver == "blocked"
    assert plan_of(formula, frame, ar1=0.5, **options).solver == "sparse"


def test_the_hazard_model_finds_its_trials_from_its_covariates_alone():
    rows = hazard.rows_at_risk(hazard.simulate_trials(400)).sample(frac=1, random_state=0)
    layout = plan_of(hazard.FORMULA, rows, family=Poisson()).layout
    assert (layout.varying, layout.grouping.variables) == ({"t"}, ("subject_type",))
