from pathlib import Path

import pandas as pd
import pytest


@pytest.fixture
def data():
    """471 rows in 36 trials, as `tests/mgcv/simulate.R` describes them."""
    return pd.read_csv(Path(__file__).parents[1] / "mgcv" / "data" / "small.csv")
