"""Compiled kernels are kept between runs, and never stand in for another kernel."""

import json
import os
import subprocess
import sys

import jax
import numpy as np
import optax
import pytest

import lvjax
from lvjax.numerics import cache
from lvjax.numerics.dense import positive_solve
from lvjax.numerics.draws import Sampling
from lvjax.numerics.kernels import kernel
from lvjax.numerics.least_squares import method_for


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("LVJAX_CACHE", str(tmp_path))
    tmp_path.chmod(0o700)
    return tmp_path


def solved(size=2):
    """A kernel that knows only what is on disk, as in a new process."""
    return kernel()(positive_solve)(2 * np.eye(size), np.ones(size))[0]


def test_each_identity_has_an_entry_of_its_own(folder, monkeypatch):
    identities = [
        Sampling(),
        Sampling(steps=3),
        *map(method_for, ("levenberg-marquardt", "lbfgs", "adam")),
    ]
    paths = [cache.path_for(identity) for identity in identities]
    assert len(set(paths)) == 5
    assert cache.path_for(Sampling()) == paths[0]
    monkeypatch.setattr(cache, "_installation", lambda: "edited")
    assert cache.path_for(Sampling()) not in paths


@pytest.mark.parametrize("identity", [solved, lambda: 0, method_for(optax.sgd(0.1))])
def test_a_users_own_code_is_not_kept(folder, identity):
    assert cache.path_for(identity) is None


def test_a_kernel_takes_its_arguments_as_the_function_does():
    @kernel("power")
    def any_signature(first, /, second=2.0, *rest, power=1, **named):
        return (first - second + 10 * sum(rest) + 100 * sum(named.values())) ** power

    assert any_signature(5.0) == 3
    assert any_signature(5.0, 1.0, 2.0, 3.0, power=2, more=1.0) == 154**2
    assert jax.grad(any_signature)(5.0, power=2) == 6


def test_an_entry_cut_short_is_mended(folder, compiles):
    assert solved() == pytest.approx(0.5)
    (entry,) = folder.iterdir()
    entry.write_bytes(entry.read_bytes()[:-9])
    for fresh in (True, False):
        compiles.clear()
        assert solved() == pytest.approx(0.5)
        assert any("backend_compile" in event for event, _ in compiles) == fresh


def test_a_kernel_is_compiled_for_the_device_that_runs_it(folder, monkeypatch):
    monkeypatch.setattr(jax.export, "default_export_platform", lambda: "cuda")
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    with jax.default_device(jax.devices("cpu")[0]):
        assert solved(3) == solved(3) == pytest.approx(0.5)


def test_the_folder_keeps_to_its_bound_and_can_be_cleared(folder, monkeypatch):
    (folder / "notes.txt").write_text("the user's own")
    monkeypatch.setenv("LVJAX_CACHE_MB", "0.0025")
    for n, name in enumerate("abc"):
        cache.write(folder / f"{name}.kernel", bytes(1000))
        os.utime(folder / f"{name}.kernel", (n, n))
        cache.read(folder / "a.kernel")
    assert [path.stem for path, _ in cache.entries()] == ["a", "c"]
    assert lvjax.clear_cache() == 2064
    assert [path.name for path in folder.iterdir()] == ["notes.txt"]


def test_a_folder_that_others_can_write_or_jaxs_own_cache_turns_it_off(folder):
    folder.chmod(0o777)
    assert cache.folder() is None
    folder.chmod(0o700)
    jax.config.update("jax_compilation_cache_dir", str(folder / "jax"))
    try:
        solved()
    finally:
        jax.config.update("jax_compilation_cache_dir", None)
    assert not cache.entries()


SCRIPT = """
import json, sys, jax, lvjax
before, compiled = dict(jax.config.values), []
jax.monitoring.register_event_time_span_listener(lambda e, *_, **k: compiled.append(e))
fit = lvjax.calibrate(sys.argv[1])
print(json.dumps([fit.objective, sum("backend" in e for e in compiled), before == jax.config.values]))
"""


@pytest.mark.slow
def test_a_second_python_process_compiles_nothing_and_leaves_jaxs_settings(fitted, examples):
    fits = {name: fitted(name) for name in ("jgb", "ftse")}
    for name, fit in fits.items():
        words = [sys.executable, "-c", SCRIPT, examples / name / "job.toml"]
        done = subprocess.run(words, capture_output=True, text=True, check=True)
        assert (json.loads(done.stdout), done.stderr) == ([fit.objective, 0, True], "")
