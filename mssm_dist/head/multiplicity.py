"""Corrections of p-values for the number of tests. NaN is no test, and stays NaN."""

import warnings
from collections import Counter
from collections.abc import Mapping

import numpy as np
import pandas as pd

from mssm_dist.arrays import Floats
from mssm_dist.errors import ModelWarning, listing
from mssm_dist.model.summary import Summary


def holm(p_values: Floats) -> Floats:
    """Holm's (1979) step-down correction, which controls the family-wise error rate."""
    order = np.argsort(p_values)[: np.isfinite(p_values).sum()]
    corrected = np.full(len(p_values), np.nan)
    corrected[order] = np.maximum.accumulate(p_values[order] * np.arange(len(order), 0, -1))
    return np.minimum(corrected, 1)


def false_discovery_rate(p_values: Floats) -> Floats:
    """Benjamini and Hochberg's (1995) correction, which controls the false discovery rate."""
    from scipy.stats import false_discovery_control

    corrected, tested = np.full(len(p_values), np.nan), np.isfinite(p_values)
    corrected[tested] = false_discovery_control(p_values[tested]) if tested.any() else []
    return corrected


def over_channels(summaries: Mapping[str, Summary]) -> pd.DataFrame:
    """A row for each term and channel, with the p-values of each term corrected over channels."""
    names = {name: tuple(each.parametric.index) for name, each in summaries.items()}
    usual = Counter(names.values()).most_common(1)[0][0]
    if unlike := [name for name, own in names.items() if own != usual]:
        warnings.warn(
            f"The coefficients of {listing(unlike, 300)} differ from the other channels', for lack "
            "of some level, and one name may stand for another contrast there. Use difference().",
            ModelWarning,
            stacklevel=3,
        )
    tests = {name: pd.concat([each.parametric, each.smooth]) for name, each in summaries.items()}
    table = pd.concat(tests, names=["channel", "term"]).swaplevel()
    table = table.iloc[np.argsort(pd.factorize(table.index.get_level_values(0))[0], kind="stable")]
    by_term = table.p_value.groupby(level="term", sort=False)
    return table[["estimate", "se", "edf", "ref_df", "statistic", "p_value"]].assign(
        p_holm=by_term.transform(lambda p: holm(p.to_numpy())),
        p_fdr=by_term.transform(lambda p: false_discovery_rate(p.to_numpy())),
    )
