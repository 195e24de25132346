"""The whole-head test of the difference between two frames, on the machinery of effects."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mssm_dist.arrays import Sparse
from mssm_dist.design.design import Design
from mssm_dist.errors import InputError
from mssm_dist.fitting.estimate import Estimate
from mssm_dist.inference.by_unit.neighbours import Axis
from mssm_dist.inference.by_unit.resampling import Settings
from mssm_dist.inference.by_unit.unit_scores import UnitScores
from mssm_dist.model.effects import testing
from mssm_dist.model.effects.curves import Curves
from mssm_dist.model.effects.fits import CHANNEL, Fits, accepted, attempt
from mssm_dist.model.newdata import has_values, needed_columns, parts_left_out
from mssm_dist.terms.rows import Rows

if TYPE_CHECKING:
    import xarray


@dataclass(frozen=True, eq=False)
class Difference:
    """The two conditions, with just the columns that the population's curves need."""

    a: pd.DataFrame
    b: pd.DataFrame

    @classmethod
    def of(cls, estimate: Estimate, a: pd.DataFrame, b: pd.DataFrame) -> "Difference":
        left_out = parts_left_out(estimate.design, (), random=False)
        return cls(*(needed_columns(estimate, frame, left_out) for frame in (a, b)))

    @property
    def compared(self) -> list[str]:
        """The columns in which the conditions differ."""
        a, b = self.a, self.b
        return [
            name
            for name in a
            if name in b and (a[name].to_numpy(object) != b[name].to_numpy(object)).any()
        ]

    def matrix(self, design: Design) -> Sparse:
        """The contrast matrix C, whose Cβ is a minus b. A row with a missing value is zero."""
        left_out = parts_left_out(design, (), random=False)
        is_complete = np.all([has_values(design, frame) for frame in (self.a, self.b)], axis=0)
        if not is_complete.any():
            raise InputError(
                "a and b have no row without a missing value. Check how they were made."
            )
        rows = np.where(is_complete, np.arange(len(self.a)), np.argmax(is_complete))
        a, b = Rows(self.a.iloc[rows]), Rows(self.b.iloc[rows])
        if not np.array_equal(design.offset(a), design.offset(b)):
            raise InputError("a and b differ in an offset, which is no estimate. Make it equal.")
        matrix = (design.matrix(a, left_out) - design.matrix(b, left_out)).tocsr()
        matrix.data *= np.repeat(is_complete, np.diff(matrix.indptr))
        matrix.eliminate_zeros()
        if not matrix.nnz:
            raise InputError(
                "a and b are the same in every term that is not random, so there is nothing to "
                "test. Let them differ in a column of the formula."
            )
        return matrix


def whole_head_test(
    curves: "xarray.Dataset",
    fits: Fits,
    frames: tuple[pd.DataFrame, pd.DataFrame],
    settings: Settings,
    adjacency: Any,
    client: Any,
) -> "xarray.Dataset":
    """Add the test to `curves`, the difference between the two `frames` at every channel."""
    is_usable = (curves["status"] == "ok") & curves["fit"].notnull().any("row")
    if not (usable := curves[CHANNEL].values[is_usable.values].tolist()):
        raise InputError("No channel is ok and has a difference at these rows: nothing to test.")
    settings.require_units(fits.trials(settings.over).units.count)
    difference, runner = Difference.of(fits.example.estimate, *frames), fits.runner(client)
    # The time orders the rows even where the formula does without it.
    times = {fits.time: frames[0][fits.time].to_numpy()} if fits.time in frames[0] else {}
    axis = Axis.of(difference.a.assign(**times), difference.b, fits.time)
    neighbourhood = testing.Neighbourhood.of(fits, axis, adjacency)
    sandwiches = testing.sandwiches_of(fits, usable, difference, settings.over, runner)
    scores = accepted({name: attempt(UnitScores.of_rows, s) for name, s in sandwiches.items()})
    found, attrs = testing.corrected_test(fits, scores, neighbourhood, settings, runner)
    testing.warn_of_untested_points(scores, int((curves["se"].sel({CHANNEL: [*scores]}) > 0).sum()))
    fits.warn_of_larger_units(settings.over, difference.compared)
    found["estimate"], found["standard_error"] = behind = np.full((2, *curves["fit"].shape), np.nan)
    for name, each in scores.items():
        own = Curves.of_units(each, curves.sizes["row"])
        behind[:, fits.channels.index(name)] = own.fit, own.se
    result = curves.assign({name: ((CHANNEL, "row"), values) for name, values in found.items()})
    result["estimate"].attrs |= curves["fit"].attrs
    return result.assign_coords(
        time=("row", axis.values, {"long_name": axis.name}),
        curve=("row", axis.curves),
        tested=(CHANNEL, [name in scores for name in fits.channels]),
        is_region=(CHANNEL, np.isin(fits.channels, fits.regions)),
    ).assign_attrs(attrs)
