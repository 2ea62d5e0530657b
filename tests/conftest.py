"""Shared fixtures. Compiling is most of the suite's time, so fits are made once and cached."""

import functools
import os
import tempfile
from pathlib import Path

import jax
import pytest
from hypothesis import settings

import lvjax

# The workers, and the commands that tests start, share one cache of compiled code.
if "PYTEST_XDIST_WORKER" not in os.environ and "LVJAX_CACHE" not in os.environ:
    _cache = tempfile.TemporaryDirectory(prefix="lvjax-tests-")
    os.environ["LVJAX_CACHE"] = _cache.name


settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def examples():
    return Path(lvjax.__file__).with_name("examples")


@pytest.fixture(scope="session")
def fitted(examples):
    """fitted("jgb") is the bundled example's fit, with default settings."""
    return functools.cache(lambda name: lvjax.calibrate(examples / name / "job.toml"))


@pytest.fixture
def compiles():
    """A list that gains an entry whenever JAX traces or compiles."""
    events = []

    def listen(event, *_, **details):
        if "/compile/" in event:
            events.append((event, details))

    jax.monitoring.register_event_time_span_listener(listen)
    yield events
    jax.monitoring.unregister_event_time_span_listener(listen)


@pytest.fixture(scope="session")
def market():
    """Public market data that may not be redistributed, if it lies beside the checkout."""
    folder = Path(__file__).parents[2] / "shared" / "market"
    if not folder.is_dir():
        pytest.skip("the market data is not here")
    return folder
