import matplotlib
import pandas as pd
import pytest

import pfield as pf
from tests.support import REFERENCE

matplotlib.use("Agg")


@pytest.fixture(scope="session")
def bell():
    return pf.load_model(REFERENCE / "bell.toml")


@pytest.fixture
def readings():
    return pd.read_csv(REFERENCE / "bell.csv")


@pytest.fixture(scope="session")
def bell_fit(bell):
    return pf.fit(bell, pd.read_csv(REFERENCE / "bell.csv"))
