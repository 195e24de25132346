"""A test in words, for a Results section."""

from typing import TYPE_CHECKING

import numpy as np

from mssm_dist.errors import InputError
from mssm_dist.inference.by_unit.methods import METHODS
from mssm_dist.inference.windows import windows
from mssm_dist.text import counted

if TYPE_CHECKING:
    import xarray

_MOST_LISTED = 5


def describe_test(test: "xarray.Dataset") -> str:
    """A paragraph for a Results section, also when nothing is significant.

    It says what was tested and how, the largest statistic and where it lies, the least corrected
    p-value, and the significant clusters. Regions are reported apart from the channels.

    Parameters
    ----------
    test
        What `Effect.test` or `Results.test_difference` returns, also when read from a file.

    Returns
    -------
    str
        The paragraph.

    Examples
    --------
    >>> effect = md.open_results("results.zarr").effect("type", times=range(0, 400, 20))
    >>> md.describe_test(effect.test(joint=True))
    'The effect of type (random - pseudoword; word - pseudoword) was tested jointly at 3 ...'
    """
    if (
        "p_corrected" not in getattr(test, "data_vars", ())
        or test.attrs.get("method") not in METHODS
    ):
        raise InputError("describe_test() takes what an effect's test() returns.")
    test = test.expand_dims("channel") if test["p_corrected"].ndim and _is_one(test) else test
    parts = {"": test}
    if "is_region" in test.coords and test["is_region"].any():
        is_region = test["is_region"].values
        lead = "The regions were corrected among themselves. "
        parts = {"": test.isel(channel=~is_region), lead: test.isel(channel=is_region)}
    found = [lead + _findings(each) for lead, each in parts.items() if each["statistic"].count()]
    return " ".join([_procedure(test), *found])


def _is_one(test: "xarray.Dataset") -> bool:
    """Whether one channel was selected from a head."""
    return "channel" in test.coords and "channel" not in test.dims


def _procedure(test: "xarray.Dataset") -> str:
    attrs, times = test.attrs, np.unique(test["time"])
    event = f" in the response to the event {attrs['event']}" if "event" in attrs else ""
    event = f" at {attrs['at']}{event}" if "at" in attrs else event
    what = f"The difference between the two conditions{event} was"
    if "contrast" in test.coords:
        labels = "; ".join(map(str, np.atleast_1d(test["contrast"])))
        what = f"The effect of {attrs['term']} ({labels}){event} was"
        if attrs["kind"] == "means":
            term = f" of {attrs['term']}" * bool(attrs["term"])
            what = f"The means{term} ({labels}){event} were"
    if "overlap" in attrs:
        what = f"After overlap correction, t{what[1:]}"
    places = [counted(len(times), "time") + f" from {_span(test, times[0], times[-1])}"]
    if "channel" in test.dims:
        is_tested = test["tested"].values
        is_region = test["is_region"].values if "is_region" in test.coords else ~is_tested
        counts = {"channel": is_tested & ~is_region, "region": is_tested & is_region}
        places[:0] = [counted(int(each.sum()), noun) for noun, each in counts.items() if each.any()]
    units = f"{attrs['n_units']:,} levels of {attrs['over']}"
    if attrs["over"] in ("series", "subject"):
        units = counted(attrs["n_units"], "trial" if attrs["over"] == "series" else "subject")
    if attrs["over"] == "series" and "overlap" in attrs:
        units = f"{counted(attrs['n_units'], 'run')} of consecutive events"
    if attrs["n_flipped"] < attrs["n_units"]:
        units += f" in {attrs['n_flipped']} blocks"
    if attrs.get("crossed"):
        units += f" and of the levels of {attrs['crossed']}"
    resamples = f"{attrs['n_resamples']:,} resamples"
    if attrs["resamples"].startswith("all"):
        resamples = f"all {attrs['n_resamples'] + 1:,} sign patterns"
    method = METHODS[attrs["method"]].words
    if "threshold" in attrs:
        method += f" above {_symbol(test)} = {attrs['threshold']:.2f}"
    jointly = "jointly " if _symbol(test) == "F" else ""
    return (
        f"{what} tested {jointly}at {' and '.join(places)}, by flipping "
        f"the signs of {units} ({resamples}). The family-wise error rate was held at "
        f"{100 * (1 - attrs['level']):g} % with {method}.{_omissions(test)}"
    )


def _omissions(test: "xarray.Dataset") -> str:
    """What the test left out, and what a selection from it hides."""
    statistic, names = test["statistic"], [test.attrs.get("left_out", "")]
    if "channel" in test.dims:
        statistic = statistic.isel(channel=np.atleast_1d(test["tested"]))
    if "contrast" in statistic.dims:
        has_any = statistic.notnull().any([dim for dim in statistic.dims if dim != "contrast"])
        names += map(str, statistic["contrast"].values[~has_any.values])
        statistic = statistic.isel(contrast=has_any.values)
    text = f" Not tested: {'; '.join(filter(None, names))}." * any(names)
    if (n_tested := int(statistic.count())) < statistic.size and "row" not in test.dims:
        text += f" Only {n_tested:,} of {statistic.size:,} points had the data for a test."
    if n_tested < test.attrs.get("n_points", 0):
        text += (
            " This is a selection from a larger test, and its p-values are corrected for that "
            f"test's {test.attrs['n_points']:,} points."
        )
    return text


def _findings(test: "xarray.Dataset") -> str:
    size = abs(test["statistic"])
    top = test.isel(
        dict(zip(size.dims, np.unravel_index(np.nanargmax(size), size.shape), strict=True))
    )
    where = f"{top['channel'].item()}, " if "channel" in top.coords else ""
    where += _span(test, top["time"].item())
    if "contrast" in size.dims and test.sizes["contrast"] > 1:
        where += f", for {top['contrast'].item()}"
    text = f"The largest statistic was {_symbol(test)} = {top['statistic'].item():.2f}, at {where}"
    if _symbol(test) == "t":
        fit, se = ("estimate", "standard_error") if "estimate" in top else ("fit", "se")
        unit = f" {top['fit'].attrs.get('units', '')}".rstrip()
        text += f" (estimate {top[fit].item():.3g}{unit}, SE {top[se].item():.3g})"
    return f"{text}. The least corrected p was {_p(test['p_corrected'].min().item())}. " + (
        _clusters(test)
    )


def _clusters(test: "xarray.Dataset") -> str:
    table = windows(test, by="cluster")
    if table.empty:
        return "Nothing was significant."
    described = []
    for row in table.head(_MOST_LISTED).to_dict("records"):
        parts = [row["contrast"]] if test.sizes.get("contrast", 1) > 1 and "contrast" in row else []
        parts += [] if _symbol(test) == "F" else ["positive" if row["sign"] > 0 else "negative"]
        parts.append(_span(test, row["start"], row["end"]))
        if "channels" in row:
            many = row["n_channels"] > _MOST_LISTED
            parts.append(f"at {counted(row['n_channels'], 'channel') if many else row['channels']}")
        described.append(f"{', '.join(parts)} (p = {_p(row['p_corrected'])})")
    more = f"; and {len(table) - _MOST_LISTED} more" if len(table) > _MOST_LISTED else ""
    text = f"Significant points formed {counted(len(table), 'cluster')}: {'; '.join(described)}"
    caveat = " A cluster's extent describes the data, and does not locate the effect."
    return f"{text}{more}." + caveat * (test.attrs["method"] != "max_t")


def _symbol(test: "xarray.Dataset") -> str:
    return str(test.attrs.get("statistic", "t"))


def _span(test: "xarray.Dataset", *times: float) -> str:
    """A difference may run along another column than the time."""
    name = test["time"].attrs.get("long_name")
    text = " to ".join(dict.fromkeys(f"{round(time, 3):g}" for time in times))
    if "row" in test.dims and name != test.attrs.get("time_column"):
        return f"{name} = {text}"
    return f"{text} {test.attrs.get('time_units', '')}".rstrip()


def _p(value: float) -> str:
    return f"{value:.2g}" if value < 0.01 else f"{value:.3f}"
