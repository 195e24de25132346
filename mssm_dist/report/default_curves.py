"""Which of a model's many possible curves the report shows."""

from dataclasses import dataclass
from functools import cached_property

import pandas as pd

from mssm_dist.model.effects.chosen_event import events_with_formulas
from mssm_dist.model.model import state_of
from mssm_dist.plot.conditions import Conditions, Setting
from mssm_dist.plot.covariates import ChannelModel
from mssm_dist.plot.marks import round_steps
from mssm_dist.plot.population import conditions_for

_MOST_LEVELS, _N_POINTS = 6, 200


@dataclass(frozen=True, eq=False)
class DefaultCurves:
    """The population's curves along the time or the first number, by the first small factor."""

    model: ChannelModel
    parameter: int = 0
    event: str | None = None

    @classmethod
    def of_events(cls, model: ChannelModel, parameter: int = 0) -> list["DefaultCurves"]:
        """Those of each event that has a formula of its own, or else just one."""
        events = events_with_formulas(state_of(model).estimate)
        return [cls(model, parameter, each.label) for each in events] or [cls(model, parameter)]

    def named(self, caption: str) -> str:
        return caption if self.event is None else f"{caption}, event {self.event}"

    @property
    def type(self) -> str:
        family = self.model.family
        return "link" if family.is_user_defined or family.has_ordered_classes else "response"

    @cached_property
    def conditions(self) -> Conditions:
        return conditions_for(self.model, self.type, self.parameter, self.event)

    @property
    def x(self) -> str | None:
        return next(iter(self.conditions.numeric), None)

    @cached_property
    def by(self) -> str | None:
        """A factor that gives the curves shapes of their own comes first."""
        terms, factors = self.conditions.terms, self.conditions.factors
        shaping = {name for term in terms if self.x in term.columns for name in term.columns}
        small = [n for n, f in factors.items() if len(f.levels) <= _MOST_LEVELS and n != self.x]
        return min(small, key=lambda name: name not in shaping, default=None)

    @cached_property
    def cells(self) -> list[Setting]:
        return list(self.conditions.cells(self.by, ()))

    @cached_property
    def held(self) -> Setting:
        return self.conditions.held({}, [*filter(None, [self.x, self.by])])

    @property
    def has_effect(self) -> bool:
        """Whether `Results.effect` gives the differences of these curves."""
        spec = self.conditions.state.estimate.spec
        return spec.is_linear and self.by is not None and self.x == spec.time

    def rows(self) -> pd.DataFrame:
        """The curve of one cell after another, over the stretch where all have data."""
        assert self.x is not None
        settings = [{**self.held, **cell} for cell in self.cells]
        low, high = self.conditions.steps(self.x, 2, settings)
        # Where only the longest trials last, the curves swing enough to drown all other colours.
        (most,) = self.conditions.covariates.quantiles(self.x, (0.99,)) or [high]
        high = most if low < most < low + 0.9 * (high - low) else high
        steps = round_steps(low, high, _N_POINTS)
        return pd.concat(
            [self.conditions.rows_at(each, {self.x: steps}) for each in settings], ignore_index=True
        )

    def survival_rows(self) -> pd.DataFrame:
        """A row for each survival curve: by the factor, or else by the first number."""
        by = self.by or self.x
        held = self.conditions.held({}, [*filter(None, [by])])
        return pd.DataFrame([held | cell for cell in self.conditions.cells(by, ())])
