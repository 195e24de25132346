"""One λ and ρ for many responses: the optimum of the mean of their REML criteria.

Each response keeps its own scale. The criterion's derivatives are then the means of the responses'
own, so the EFS loop serves as it is.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from functools import partial
from operator import methodcaller
from typing import Any

import numpy as np

from mssm_dist.arrays import Floats
from mssm_dist.crossproducts.shards.collection import Shards, added
from mssm_dist.crossproducts.statistics import Equations
from mssm_dist.design.error_model import ErrorModel
from mssm_dist.design.plan import Plan, SharedSmoothing
from mssm_dist.fitting.criterion import Criterion
from mssm_dist.fitting.gaussian import first_errors, optimize
from mssm_dist.fitting.reml import Callback, Evaluation

# Their optimum is near that of all, and so it saves most of the iterations over all.
_PILOTS = 4


class Member:
    """One response. Raises InputError or LinAlgError if it cannot be fitted."""

    def __init__(self, plan: Plan, equations_at: Callable[[ErrorModel], Equations]) -> None:
        self._equations_at, errors = equations_at, first_errors(plan)
        self._criterion = Criterion.of(plan, equations_at(errors).system, None)
        if not np.isfinite(self.value(errors, self.start(errors))):
            raise np.linalg.LinAlgError("The criterion is not finite.")

    def start(self, errors: ErrorModel) -> Floats:
        return self._criterion.reml(self._equations_at(errors)).start()

    def value(self, errors: ErrorModel, log_smoothing: Floats) -> float:
        return self._criterion.reml(self._equations_at(errors)).value(log_smoothing)

    def evaluate(self, errors: ErrorModel, log_smoothing: Floats) -> "_Sum":
        at = self._criterion.reml(self._equations_at(errors)).evaluate(log_smoothing)
        return _Sum({item.name: getattr(at, item.name) for item in fields(Evaluation)})


@dataclass(frozen=True)
class _Sum:
    """The fields of evaluations, added up."""

    terms: dict[str, Floats]

    def __add__(self, other: "_Sum") -> "_Sum":
        return _Sum({name: value + other.terms[name] for name, value in self.terms.items()})


@dataclass(frozen=True)
class _MeanReml:
    """The mean criterion of the responses whose numbers are `chosen`."""

    batches: Shards[dict[int, Member]]
    chosen: Sequence[int]
    errors: ErrorModel
    callback: Callback | None

    def start(self) -> Floats:
        return self._total(methodcaller("start", self.errors)) / len(self.chosen)

    def value(self, log_smoothing: Floats) -> float:
        return self._total(methodcaller("value", self.errors, log_smoothing)) / len(self.chosen)

    def evaluate(self, log_smoothing: Floats) -> Evaluation:
        terms = self._total(methodcaller("evaluate", self.errors, log_smoothing)).terms
        means: dict[str, Any] = {name: value / len(self.chosen) for name, value in terms.items()}
        if self.callback:
            self.callback(means["criterion"])
        return replace(Evaluation(**means), log_smoothing=log_smoothing)

    def advance(self, at: Evaluation) -> None:
        """Gaussian models are their own working models."""

    def _total(self, call: Callable[[Member], Any]) -> Any:
        work = partial(_of_chosen, call, self.chosen)
        return self.batches.total(work, _summed, "shared-smoothing")[0]


def _of_chosen(
    call: Callable[[Member], Any], chosen: Sequence[int], batch: dict[int, Member]
) -> list[Any]:
    return _summed([[call(batch[number])] for number in chosen if number in batch])


def _summed(parts: Sequence[list[Any]]) -> list[Any]:
    """Each part is a list of one value or none."""
    values = [value for part in parts for value in part]
    return [added(values)] if values else []


def estimate_shared(
    plan: Plan, batches: Shards[dict[int, Member]], callback: Callback | None = None
) -> SharedSmoothing | None:
    """`batches` hold the responses by their numbers. None if they hold none."""
    if not (numbers := sorted(batches.total(list, added, "shared-smoothing"))):
        return None
    pilots = numbers[:: -(-len(numbers) // _PILOTS)]
    start, n_iter = None, 0
    for chosen in [pilots, numbers] if len(numbers) > 2 * _PILOTS else [numbers]:
        reml_at = partial(_MeanReml, batches, chosen, callback=callback)
        errors, optimum = optimize(plan, reml_at, start)
        start, n_iter = (errors, optimum.at.log_smoothing), n_iter + optimum.n_iter
    smoothing = dict(
        zip(plan.design.smoothing_names, np.exp(optimum.at.log_smoothing).tolist(), strict=True)
    )
    return SharedSmoothing(smoothing, errors.correlation, n_iter, optimum.converged)
