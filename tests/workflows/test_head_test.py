import pandas as pd
import pytest

from workflows.simulations.head_cases import SIMULATED
from workflows.simulations.head_test import outcomes


@pytest.mark.slow
def test_unequal_groups_raise_few_false_alarms():
    """At a true rate of 5 %, more than 12 alarms in 100 data sets have a chance of 1 in 700."""
    alarms = pd.DataFrame(outcomes(SIMULATED["groups_14_6"], 100, refit_every=100)).sum()
    assert list(alarms.index) == ["max_t", "tfce", "cluster", "excess_mass"]
    assert alarms.between(1, 12).all()
