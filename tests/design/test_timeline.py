import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import mssm_dist as md
from mssm_dist.design.specification import Specification
from mssm_dist.design.timeline import Timeline, cut_spans

SPEC = Specification(formula="eeg ~ w", overlap=True, time="time")


def epochs(w):
    return pd.DataFrame({"sample": [1, 2, 3, 3, 4, 5, 5, 6, 7], "w": np.repeat(w, 3)})


def test_a_sample_takes_its_value_from_any_epoch_and_they_must_agree():
    timeline, signal = Timeline.of(SPEC, epochs([1, 2, 3])), 1.0 * epochs([1, 2, 3])["sample"]
    rejected = np.where(signal.index // 3 == 1, np.nan, signal)
    assert_array_equal(timeline.values(rejected[None])[0], [1, 2, 3, np.nan, 5, 6, 7])
    with pytest.raises(md.InputError, match="different values at the same sample"):
        timeline.values((signal - signal.index // 3).to_numpy()[None])


def test_the_window_of_an_event_that_lacks_a_covariate_is_left_out():
    assert Timeline.of(SPEC, epochs([1, np.nan, 3])).samples.tolist() == [1, 2, 6, 7]


def test_spans_hold_every_series_that_reaches_them_in_any_order():
    rng = np.random.default_rng(0)
    firsts, lengths = rng.integers(0, 2000, 200), rng.integers(1, 60, 200)
    spans = cut_spans(firsts, lengths, np.sort(firsts)[[0, 90]], n_channels=2**13)
    assert len(spans) > 10
    covered = [sample for span in spans for sample in span.samples]
    assert covered == list(range(firsts.min(), (firsts + lengths).max()))
    for span in spans:
        reach = np.flatnonzero(
            (firsts < span.samples.stop) & (firsts + lengths >= span.samples.start)
        )
        assert span.series == slice(reach.min(), reach.max() + 1)
