import atexit
import os
import shutil
import tempfile

os.environ["MPLBACKEND"] = "agg"
os.environ["BHMIX_CACHE"] = ""
if "JAX_COMPILATION_CACHE_DIR" not in os.environ:  # one run's workers and subprocesses share one
    os.environ["JAX_COMPILATION_CACHE_DIR"] = tempfile.mkdtemp(prefix="bhmix-tests-")
    atexit.register(shutil.rmtree, os.environ["JAX_COMPILATION_CACHE_DIR"], ignore_errors=True)
os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.1"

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
