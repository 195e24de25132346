"""Small studies, and the dense algebra that the fast systems must reproduce."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import linalg

from mssm_dist.design.layout import Grouping, Layout, layout_for
from mssm_dist.design.observations import Observations, model_table, observe
from mssm_dist.design.plan import Plan, make_plan
from mssm_dist.design.specification import Specification

INTERVAL = 0.05


def study(grids="several", *, n_trials=18, gaps=False, seed=0):
    """Trials nested in subjects and crossed with items, on "equal", "several" or "own" grids."""
    rng = np.random.default_rng(seed)
    lengths = np.full(n_trials, 14) if grids == "equal" else rng.choice([9, 12, 14], n_trials)
    trial = np.repeat(np.arange(n_trials), lengths)
    sample = np.concatenate([np.arange(length) for length in lengths])
    shift = rng.uniform(0, 1, n_trials) * (grids == "own")
    time, w = (sample + shift[trial]) * INTERVAL, rng.uniform(1, 3, n_trials)[trial]
    item = rng.integers(0, 5, n_trials)[trial]
    y = np.sin(8 * time) * w + rng.normal(size=len(trial)) / 2
    y += rng.normal(size=n_trials)[trial] + rng.normal(size=n_trials)[trial] * np.cos(6 * time)
    y += rng.normal(size=3)[trial % 3] + rng.normal(size=5)[item]
    frame = pd.DataFrame(
        {
            "y": y,
            "time": time,
            "w": w,
            "x": rng.uniform(size=len(trial)),
            "trial": [f"t{number:03}" for number in trial],
            "subject": [f"s{number}" for number in trial % 3],
            "item": [f"i{number}" for number in item],
            "type": np.array(["a", "b"])[trial % 2],
            "weight": (1 + sample % 3) * (1 + (trial % 4 == 0)) / 2,
        }
    )
    return frame[~(gaps & np.isin(sample, [3, 4, 7]) & (trial % 3 > 0))]


@dataclass(frozen=True)
class Problem:
    """A model on its rows, in series and time order."""

    plan: Plan
    observed: Observations

    @classmethod
    def of(cls, formula, frame, **options):
        if "trial" in frame:
            options |= {"series": ("trial",), "time": "time"}
        spec = Specification(formula=formula, **options)
        table = model_table(spec, frame)
        return cls(*make_plan(spec, observe(spec, table), len(table), keep_series=True))

    def planned(self, solver="blocked", *, levels=False, products=False):
        """The plan with a layout that the cost model might not choose for so few rows."""
        design, observed = self.plan.design, self.observed
        grouping = Grouping(design, ("series",)) if levels else None
        layout = Layout(design, grouping)
        if products:
            layout = layout_for(design, grouping, observed.rows, observed.series())
        keeps = products and not self.plan.spec.weights_vary
        return replace(self.plan, layout=layout, solver=solver, keeps_product_form=keeps)

    @cached_property
    def y(self):
        return self.observed.rows.numbers("y")

    @cached_property
    def matrix(self):
        return self.plan.design.matrix(self.observed.rows).toarray()

    @cached_property
    def penalties(self):
        """One full matrix for each penalty, from the terms' own descriptions."""
        design, found = self.plan.design, []
        for term, start in zip(design.terms, design.starts, strict=False):
            for penalty in term.penalties:
                block = np.diag(penalty.matrix) if penalty.matrix.ndim == 1 else penalty.matrix
                block = np.kron(np.eye(penalty.repeats), block)
                run = slice(start + penalty.start, start + penalty.start + len(block))
                found.append(np.zeros((design.n_coef, design.n_coef)))
                found[-1][run, run] = block
        return np.array(found)

    def whitened(self, ar1=0.0):
        """X and y times the inverse root of the errors' covariance, and its log-determinant."""
        frame, spec = self.observed.rows.frame, self.plan.spec
        deviations = np.ones(len(frame)) if spec.weights is None else frame[spec.weights] ** -0.5
        covariance = np.outer(deviations, deviations)
        if ar1:
            time, series = frame["time"].to_numpy(), self.observed.series()
            lags = np.round(np.abs(time[:, None] - time) / INTERVAL)
            covariance *= ar1**lags * (series[:, None] == series)
        else:
            covariance *= np.eye(len(frame))
        root = np.linalg.cholesky(covariance)
        both = linalg.solve_triangular(root, np.c_[self.matrix, self.y], lower=True)
        return both[:, :-1], both[:, -1], -np.log(np.diag(root)).sum()

    def reml(self, ar1=0.0):
        """Minus the log restricted likelihood as a function of log λ, by QR."""
        x, y, log_jacobian = self.whitened(ar1)
        data_root = np.linalg.qr(np.c_[x, y], mode="r")
        touched = np.flatnonzero(np.diag(self.penalties.sum(axis=0)))
        roots = [_root(penalty[np.ix_(touched, touched)]) for penalty in self.penalties]
        freedom = len(y) - (x.shape[1] - len(touched))

        def criterion(log_smoothing):
            smoothing = self.plan.design.penalty_map @ np.exp(log_smoothing)
            stacked = np.vstack([np.sqrt(w) * r for w, r in zip(smoothing, roots, strict=True)])
            root = np.linalg.qr(stacked[np.argsort(-np.abs(stacked).max(axis=1))], mode="r")
            below = np.zeros((len(touched), x.shape[1] + 1))
            below[:, touched] = root
            pivots = np.abs(np.diag(np.linalg.qr(np.r_[below, data_root], mode="r")))
            fit = freedom * (1 + np.log(2 * np.pi * pivots[-1] ** 2 / freedom)) / 2
            return (
                fit + np.log(pivots[:-1]).sum() - np.log(np.abs(np.diag(root))).sum() - log_jacobian
            )

        return criterion


def _root(penalty):
    if np.array_equal(penalty, np.diag(np.diag(penalty))):
        return np.sqrt(penalty[np.diag(penalty) > 0])
    values, vectors = np.linalg.eigh(penalty)
    kept = values > 1e-12 * values.max()
    return (vectors[:, kept] * np.sqrt(values[kept])).T
