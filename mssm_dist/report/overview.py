"""The report's view of the whole head: the tests over channels, and maps."""

import warnings
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray

from mssm_dist import plot
from mssm_dist.arrays import Floats
from mssm_dist.errors import InputError, ModelWarning
from mssm_dist.head.multiplicity import over_channels
from mssm_dist.head.results import Results
from mssm_dist.model.quantities import DIFFERENCE_IN, describe
from mssm_dist.plot import labels
from mssm_dist.plot.head import inches_for
from mssm_dist.plot.population import contrast
from mssm_dist.report.answers import units_in_words, usual_units
from mssm_dist.report.channels import ChannelSection
from mssm_dist.report.default_curves import DefaultCurves
from mssm_dist.report.pictures import Notice, Section

ALPHA = 0.05
_MAPPED = {
    "edf": "Effective degrees of freedom",
    "scale": "The scale, or residual variance",
    "ar1": "The AR(1) correlation",
}


@dataclass
class HeadView:
    """One event's `default` curves at its `rows`. `differences` are from the tests' estimator."""

    default: DefaultCurves
    rows: pd.DataFrame
    differences: list[Floats] = field(default_factory=list)


@dataclass
class Overview(Section):
    """`held` says at which values of the other columns the curves are.

    `over` names the units if there are differences from the estimator of the tests.
    """

    tests: list[dict[str, Any]] = field(default_factory=list)
    held: list[str] = field(default_factory=list)
    over: str = ""

    def count_tests(self, sections: Mapping[str, ChannelSection]) -> None:
        """For each term, in how many of these channels it is significant."""
        summaries = {name: s.summary for name, s in sections.items() if s.summary is not None}
        if not summaries:
            return
        with self.attempt("the tests over channels"):
            table = over_channels(summaries)
            counts = (table[["p_value", "p_fdr", "p_holm"]] < ALPHA).assign(
                tested=table["p_value"].notna()
            )
            by_term = counts.groupby(level="term", sort=False).sum()
            edf = table["edf"].groupby(level="term").median()
            self.tests = by_term.assign(edf=edf).reset_index().to_dict("records")

    def estimate_differences(self, view: HeadView, results: Results, client: Any) -> None:
        """Each channel's own penalties would put false spots into the maps.

        A model that no test takes keeps its own differences. A channel that is left out is grey.
        """
        with suppress(InputError), warnings.catch_warnings():
            warnings.simplefilter("ignore", ModelWarning)
            over, default = usual_units(results), view.default
            times = view.rows[default.x].unique()
            effect = results.effect(
                str(default.by), at=default.held, times=times, event=default.event
            )
            curves = effect.curves(over, client=client)
            view.differences = list(curves["fit"].to_numpy().swapaxes(0, 1))
            self.over = units_in_words(over, results)

    def draw_curves(
        self, view: HeadView, curves: Mapping[str, Floats | None], results: Results
    ) -> None:
        """The first condition, and how each other differs from it."""
        default, rows = view.default, view.rows
        state, positions = default.conditions.state, results.positions
        nothing = np.full(len(rows), np.nan)
        values = np.array([nothing if each is None else each for each in curves.values()])
        first, *others = np.split(values, len(default.cells), axis=1)
        time, units = rows[default.x].iloc[: first.shape[1]], state.units
        self.held += [default.named(labels.setting(default.held, units))] * bool(default.held)
        base, *cells = default.cells
        maps = [(labels.setting(base, units) or "The population's curve", "", first)]
        differences = view.differences or [own - first for own in others]
        for cell, difference in zip(cells, differences, strict=True):
            maps.append((f"{contrast(cell, base)}, not tested", DIFFERENCE_IN, difference))
        heads = {}
        for name, prefix, fit in maps:
            caption = default.named(name)
            head = xarray.Dataset({"fit": (("channel", "row"), fit)}, {"channel": list(curves)})
            head = head.assign_coords(is_region=head["channel"].isin(list(results.regions)))
            head.attrs["event"] = default.event
            heads[caption] = describe(head, state, prefix, default.type, 0)
            self.draw(caption, partial(plot.channel_time, head, time), inches_for(len(curves)))
        for caption, head in heads.items() if positions is not None else ():
            self.draw(
                f"On the scalp: {caption}", partial(plot.scalp, head, positions, time), (12, 2.7)
            )

    def draw_numbers(self, table: pd.DataFrame, positions: Floats | None) -> None:
        if positions is None:
            reason = "The study has no positions. Import it with them, and fit again."
            self.notices.append(Notice("Left out: the scalp maps", reason))
            return
        for name, caption in _MAPPED.items():
            if table[name].nunique() > 1:
                self.draw(caption, partial(plot.scalp, table[name], positions), (3.9, 3.0))
