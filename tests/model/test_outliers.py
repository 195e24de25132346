import warnings

import pytest

import mssm_dist as md
from tests.jobs.head import fit_alone, head_frame


@pytest.mark.parametrize("size", [1e6, -1e6])
def test_a_trial_that_is_far_off_is_named_and_no_column_is_blamed(size):
    frame = head_frame(channels=1)
    frame.loc[(frame.subject == "s02") & (frame.trial == 4), "Cz"] += size
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit_alone(frame, "Cz")
    (warning,) = caught
    assert warning.category is md.ModelWarning
    assert "in the series 's02/4'" in str(warning.message)


def test_a_blink_is_no_such_value():
    frame = head_frame(channels=1)
    frame.loc[100:130, "Cz"] += 500
    assert fit_alone(frame, "Cz").warnings == ()
