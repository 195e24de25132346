from pathlib import Path

import pandas as pd
import pytest


@pytest.fixture
def data():
    """300 rows with a response for each family, as `tests/mgcv/families.R` describes them."""
    return pd.read_csv(Path(__file__).parents[1] / "mgcv" / "data" / "families.csv")
