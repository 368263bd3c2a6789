import os

os.environ["MPLBACKEND"] = "agg"
os.environ["BHMIX_CACHE"] = ""

import pytest
from hypothesis import HealthCheck, settings

import bhmix

settings.register_profile(
    "quick",
    max_examples=60,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def truth():
    return bhmix.simulate.mixtures(3, 500, seed=1)


@pytest.fixture(scope="session")
def fit(truth):
    return bhmix.unmix(truth.data, 3, progress=False)
