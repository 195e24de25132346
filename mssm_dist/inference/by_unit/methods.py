"""The statistics of the whole-head test. A new `method=` is one more entry of `METHODS`."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mssm_dist.arrays import Floats
from mssm_dist.inference.by_unit.clusters import Graph


class Method(NamedTuple):
    """`score(graph, t, threshold)` turns a map of t into scores, high where there is an effect.

    The null distribution is that of the largest score in a map.
    """

    score: Callable[[Graph, Floats, float], Floats]
    has_threshold: bool = False


METHODS = {
    # The maximum statistic: Nichols and Holmes (2002), Human Brain Mapping 15, 1.
    "max_t": Method(lambda graph, t, threshold: np.abs(t)),
    "tfce": Method(lambda graph, t, threshold: graph.enhanced(t)),
    "cluster": Method(Graph.masses, has_threshold=True),
}
