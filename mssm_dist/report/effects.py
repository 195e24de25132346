"""One effect's part of the report: its test in words, its pictures and its tables."""

from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray

from mssm_dist import plot
from mssm_dist.head.results import Results
from mssm_dist.jobs.effect_settings import EffectSettings
from mssm_dist.model.model import state_of
from mssm_dist.plot import head, head_layout, scalp_maps
from mssm_dist.plot.conditions import Conditions
from mssm_dist.plot.covariates import Covariates
from mssm_dist.report.answers import Answer, name_of
from mssm_dist.report.pictures import Section
from mssm_dist.terms.series import SERIES

_CURVE_INCHES = (5.4, 3.6)
_N_STRONGEST, _LEAST_GAP = 3, 0.12
_MOST_REGIONS, _FEWEST_FOR_LAYOUT = 8, 8


@dataclass
class EffectSection(Section):
    """`measures` are those at the channels that have curves, and `all_measures` at all."""

    name: str = ""
    is_tested: bool = False
    text: str = ""
    remark: str = ""
    unit: str = ""
    clusters: list[dict[str, Any]] = field(default_factory=list)
    measures: list[dict[str, Any]] = field(default_factory=list)
    all_measures: list[dict[str, Any]] = field(default_factory=list)


def effect_section(results: Results, asked: EffectSettings, client: Any) -> EffectSection:
    section, answer = EffectSection(name=name_of(asked)), None
    with section.attempt(f"the effect of {section.name}"):
        answer = Answer.of(results, asked, client, needs_test=False)
        section.is_tested = not answer.why_untested
        section.text, section.remark = answer.text, answer.remark
        section.clusters = answer.clusters.to_dict("records")
    if answer is None:
        return section
    test, measures = answer.test, answer.measures
    section.unit = test["fit"].attrs.get("units", "")
    channels = _channels_to_show(test, results)
    if len(measures):
        section.measures = measures[measures["channel"].isin(channels)].to_dict("records")
        section.all_measures = measures.to_dict("records")
    for channel in channels:
        _draw_curves(section, results, asked, test.sel(channel=channel))
    if len(results) > 1:
        _draw_head(section, results, asked, test)
    return section


def _strength(test: xarray.Dataset) -> pd.DataFrame:
    """The largest statistic of any contrast, by channel and time."""
    size = abs(test["statistic"]).fillna(0)
    size = size.max("contrast") if "contrast" in size.dims else size
    return size.transpose("channel", "time").to_pandas()


def _channels_to_show(test: xarray.Dataset, results: Results) -> list[str]:
    """The regions, and the electrode with the largest statistic."""
    largest = _strength(test).max(axis=1)
    regions = [name for name in results.regions if largest[name] > 0][:_MOST_REGIONS]
    electrodes = largest.drop(list(results.regions))
    return [*regions, *electrodes.nlargest(1).index]


def strongest_times(strength: pd.Series) -> list[float]:
    """The highest peaks over time, of those that are not close to a higher one."""
    times, found = strength.index.to_numpy(float), list[float]()
    padded = np.pad(strength.to_numpy(), 1)
    is_peak = (padded[1:-1] >= padded[:-2]) & (padded[1:-1] >= padded[2:])
    for time in strength[is_peak].sort_values(ascending=False, kind="stable").index:
        if all(abs(time - other) >= _LEAST_GAP * np.ptp(times) for other in found):
            found.append(float(time))
    return sorted(found[:_N_STRONGEST])


def _draw_curves(
    section: EffectSection, results: Results, asked: EffectSettings, test: xarray.Dataset
) -> None:
    channel = str(test["channel"].item())
    model = results[channel]
    where = f"in the region {channel}" if channel in results.regions else f"at {channel}"
    factors = Conditions(state_of(model), Covariates(None)).factors
    if all(name.strip() in factors for name in asked.term.split(":")):

        def draw_means(ax: Any) -> Any:
            # One model is quicker than all, but knows only its own columns.
            is_known = asked.over in (*state_of(model).estimate.spec.columns, SERIES)
            source = model if is_known else results
            effect = source.means(asked.term, by=asked.by, at=asked.at, event=asked.event)
            means = effect.curves(asked.over)
            one = means.assign_coords(channel=channel) if is_known else means.sel(channel=channel)
            return plot.curves(one, ax=ax)

        section.draw(f"The conditions {where}", draw_means, _CURVE_INCHES)
    reason = ", where its statistic is largest" * (channel not in results.regions)
    caption = f"The effect {where}{reason * (len(results) > 1)}"
    section.draw(caption, partial(plot.curves, test), _CURVE_INCHES)


def _draw_head(
    section: EffectSection, results: Results, asked: EffectSettings, test: xarray.Dataset
) -> None:
    n_panels = test["statistic"].sizes.get("contrast", 1)
    inches = head.inches_for(len(results), n_panels)
    section.draw("All channels and times", partial(plot.channel_time, test), inches)
    n_electrodes = len(results) - len(results.regions)
    if results.positions is None or n_electrodes < 2:
        return
    if asked.windows:
        caption, n_maps = "On the scalp, averaged over each window", len(asked.windows)
        draw = partial(plot.scalp, test, window=asked.windows)
    else:
        times = strongest_times(_strength(test).drop(list(results.regions)).max())
        caption, n_maps = "On the scalp, at the times with the largest statistics", len(times)
        draw = partial(plot.scalp, test, at=times)
    section.draw(caption, draw, scalp_maps.inches_for(n_panels, n_maps))
    if n_electrodes >= _FEWEST_FOR_LAYOUT:
        inches = head_layout.inches_for(n_electrodes)
        section.draw("Each channel at its place", partial(plot.layout, test), inches)
