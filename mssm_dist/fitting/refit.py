"""A finished fit with its rows again, for what needs the true likelihood at other coefficients."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from operator import methodcaller

import numpy as np
import pandas as pd

from mssm_dist.arrays import Floats
from mssm_dist.crossproducts.shards.collection import added
from mssm_dist.crossproducts.shards.partition import local_shards
from mssm_dist.design.observations import observe
from mssm_dist.design.plan import make_plan
from mssm_dist.design.response_summary import ResponseSummary
from mssm_dist.fitting.estimate import Estimate
from mssm_dist.fitting.objective import objective_of
from mssm_dist.fitting.steps.pirls import TO_CONVERGENCE, Objective, Pirls
from mssm_dist.fitting.steps.shapes import Shapes

# In penalized deviance: about 0.03 standard errors.
_TOLERANCE = 1e-3


class Refitter:
    def __init__(self, estimate: Estimate, table: Callable[[], pd.DataFrame]) -> None:
        rows, self._estimate = table(), estimate
        # The fit may have given its family a floor.
        spec = replace(estimate.spec, family=estimate.family)
        self._plan, observed = make_plan(
            spec, observe(spec, rows), len(rows), design=estimate.design
        )
        self._plan = self._plan.by_qr() if estimate.solver == "qr" else self._plan
        summary = ResponseSummary.of(self._plan, observed)
        self._shards = local_shards(self._plan, observed, summary)
        self._centres = summary.centres(self._plan)

    def deviance(self, coef: Floats) -> float:
        """At unit scale, up to a constant."""
        centred = self._estimate.design.shifted(coef, -self._centres)
        work = methodcaller("deviance", self._estimate.family, centred)
        return float(self._shards.total(work, added, "deviance"))

    def refit(self, log_smoothing: Floats) -> tuple[float, Floats]:
        """REML, up to a constant, and the coefficients. The scale and the shapes are held."""
        estimate, design = self._estimate, self._estimate.design
        shapes = Shapes.starting(estimate.family.shapes, np.zeros((len(estimate.family.shapes), 3)))
        smoothing = design.penalty_map @ np.exp(log_smoothing)
        start = design.shifted(estimate.coef, -self._centres)
        step = Pirls(self._objective, start, shapes, smoothing, TO_CONVERGENCE)
        at = step.start(log_smoothing, _TOLERANCE)
        at = step.advance(at) or at
        coef = design.shifted(step.best, self._centres)
        penalty = float(coef @ design.penalties.times(smoothing, coef))
        log_likelihood = -self.deviance(coef) / (2 * estimate.scale)
        return step.working.reml.laplace(at.solution, log_likelihood, penalty, estimate.scale), coef

    @cached_property
    def _objective(self) -> Objective:
        return objective_of(self._plan, self._shards, self._estimate.family)
