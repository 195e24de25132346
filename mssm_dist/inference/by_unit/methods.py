"""The statistics of the whole-head test. A new `method=` is one more entry of `METHODS`."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mssm_dist.arrays import Floats
from mssm_dist.inference.by_unit.clusters import Graph


class Method(NamedTuple):
    """`score(graph, t, threshold)` turns a map of t into scores, high where there is an effect.

    The null distribution is that of the largest score in a map. `words` name the method in a
    sentence, and `label` in a picture.
    """

    score: Callable[[Graph, Floats, float], Floats]
    words: str
    label: str
    has_threshold: bool = False


METHODS = {
    # The maximum statistic: Nichols and Holmes (2002), Human Brain Mapping 15, 1.
    "max_t": Method(lambda graph, t, threshold: np.abs(t), "the maximum statistic", "max t"),
    "tfce": Method(
        lambda graph, t, threshold: graph.enhanced(t), "threshold-free cluster enhancement", "TFCE"
    ),
    # Maris and Oostenveld (2007), Journal of Neuroscience Methods 164, 177.
    "cluster": Method(Graph.masses, "cluster mass", "cluster mass", has_threshold=True),
    # Bullmore et al. (1999), IEEE Transactions on Medical Imaging 18, 32. Slow noise forms long
    # clusters that barely pass the threshold, and these count for little.
    "excess_mass": Method(
        lambda graph, t, threshold: graph.masses(t, threshold, base=threshold),
        "the clusters' excess mass",
        "excess mass",
        has_threshold=True,
    ),
}
