import numpy as np
import pandas as pd
import pytest

from mssm_dist.terms.rows import Rows


@pytest.mark.parametrize("n_repeated", [0, 1])
def test_points_are_distinct_also_if_only_the_last_of_many_rows_repeats_one(n_repeated):
    distinct = np.random.default_rng(0).permutation(50_000) / 7
    x = np.r_[distinct, distinct[:n_repeated]]
    points = Rows(pd.DataFrame({"x": x})).points(("x",))
    np.testing.assert_array_equal(points.values[:, 0], distinct)
    np.testing.assert_array_equal(points.values[points.codes, 0], x)
