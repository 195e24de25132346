"""Whether the lags between events vary enough for their responses to be told apart."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np

from mssm_dist.arrays import Bools, Ints

# Lags barely vary if this share of both kinds of event has a partner at about one lag: within a
# band as wide as this share of the shorter window, or as two samples.
_MOST_EVENTS, _BAND, _LEAST_BAND = 0.9, 0.05, 2
_MOST_NEIGHBOURS = 64


@dataclass(frozen=True, eq=False)
class Windows:
    """For each event, in the order of onsets: that sample, and its window's first and last."""

    onsets: Ints
    firsts: Ints
    lasts: Ints


def lag_warnings(windows: Windows, kinds: Mapping[str, Bools], interval: float) -> list[str]:
    """`kinds` marks sets of events, by their words in a sentence. No event is named twice."""
    earlier, later = _overlapping_pairs(windows)
    lags, lengths = windows.onsets[later] - windows.onsets[earlier], windows.lasts - windows.firsts
    found: list[tuple[Bools, str]] = []
    pairs = sorted(combinations_with_replacement(kinds, 2), key=lambda pair: pair[0] == pair[1])
    for a, b in pairs:
        both = kinds[a] | kinds[b]
        if (a != b and (kinds[a] & kinds[b]).any()) or any((both & x).any() for x, _ in found):
            continue
        band = max(_LEAST_BAND, _BAND * min(np.median(lengths[kinds[k]]) for k in (a, b)))
        for first, second in dict.fromkeys([(a, b), (b, a)]):
            chosen = kinds[first][earlier] & kinds[second][later]
            lag, count = _commonest(lags[chosen], band)
            if count >= _MOST_EVENTS * max(kinds[a].sum(), kinds[b].sum()):
                found.append((both, _message(first, second, lag * interval)))
                break
    return [message for _, message in found]


def _overlapping_pairs(windows: Windows) -> tuple[Ints, Ints]:
    earlier, later = [np.empty(0, dtype=int)], [np.empty(0, dtype=int)]
    for step in range(1, min(_MOST_NEIGHBOURS, len(windows.onsets))):
        starts = np.maximum(windows.firsts[:-step], windows.firsts[step:])
        touching = np.flatnonzero(starts < np.minimum(windows.lasts[:-step], windows.lasts[step:]))
        earlier.append(touching)
        later.append(touching + step)
    return np.concatenate(earlier), np.concatenate(later)


def _commonest(lags: Ints, band: float) -> tuple[float, int]:
    """The median and the number of the lags in the fullest band."""
    if not len(lags):
        return 0.0, 0
    lags = np.sort(lags)
    ends = np.searchsorted(lags, lags + band, side="right")
    first = int(np.argmax(ends - np.arange(len(lags))))
    return float(np.median(lags[first : ends[first]])), int(ends[first] - first)


def _message(first: str, second: str, lag: float) -> str:
    who = f"{second} follow {'each other' if first == second else first}"
    return (
        f"{who[0].upper()}{who[1:]} at a lag that barely varies, of about {lag:.0f} ms. Only "
        "variation in the lags separates responses, so where their windows overlap, the curves "
        "rest on the penalties and on few events. Shorten the windows until they do not overlap, "
        "or model the pair as one event."
    )
