"""GPUs, several devices and several processes."""

import functools
import json
import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import lvjax
from lvjax import Cap, Option, Swaption, ZeroBondOption
from lvjax.models.short_rate import fit as short_rate
from lvjax.numerics import blas
from lvjax.numerics.devices import choose_device, map_over_cores
from lvjax.numerics.least_squares import Tolerance, advance, begin, method_for

SCRIPT = str(Path(__file__).with_name("spread.py"))
SAMPLES = Path(__file__).parents[1] / "data" / "format-1"
BOOKS = {
    "jgb": [Option("put", 0.2, 131.0), Option("call", 0.2, 131.0, lower=129.0)],
    "ftse": [
        Option("put", 1.0, 100.0),
        Option("put", 1.0, 100.0, exercise="american", upper=110.0, knock="in"),
    ]
    * 2,
    "caps": [Cap("call", 0.5, 0.01, 2.0), ZeroBondOption("put", 1.0, 99.8, 1.5, upper=100.2)],
    "shekel-bond": [lvjax.BondOption("put", 0.25, 99.0)],
    "hjm": [Swaption("payer", 1.0, 0.04, 6.0)],
    "usv": [
        Swaption("payer", 1.0, 0.04, 6.0),
        ZeroBondOption("put", 1.0, 85.0, 5.0),
        ZeroBondOption("put", 1.0, 85.0, 5.0, upper=88.0),
    ],
}


def cuda_text(function, *arguments):
    return (
        jax.jit(function)
        .trace(*arguments)
        .lower(lowering_platforms=("cuda",))
        .as_text(debug_info=True)
    )


def check_for_a_gpu(text):
    assert "callback" not in " ".join(re.findall(r"custom_call @(\w+)", text))
    assert '"_sweep' not in text
    right_hand_sides = re.findall(r"custom_call @cusparse_gtsv2.*-> \(?tensor<([\dx]+)xf64>", text)
    assert all(shape.endswith("x1") for shape in right_hand_sides)
    return right_hand_sides


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    BOOKS,
)
def test_prices_and_their_gradients_through_the_fit_lower_for_cuda(name):
    fit = lvjax.load(SAMPLES / f"{name}.json")
    total = jax.value_and_grad(lambda vols: lvjax.price(fit.model_at(vols), BOOKS[name]).sum())
    solves = check_for_a_gpu(cuda_text(total, fit.quoted_vols))
    assert solves or name not in ("ftse", "caps")


def test_the_filter_lowers_for_cuda():
    history = lvjax.load(SAMPLES / "short-rate.json")._loaded.problem.history
    assert not check_for_a_gpu(
        cuda_text(jax.value_and_grad(short_rate._loss), short_rate.first_guess(history), history)
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", ["jgb", "caps", "ftse"])
def test_no_batch_of_lapack_work_can_block_the_cpus_threads(name):
    total = jax.grad(lambda model: lvjax.price(model, BOOKS[name][0]))
    assert lapack_batches(total, lvjax.load(SAMPLES / f"{name}.json").model) <= {"0"}


@pytest.mark.parametrize("name", ["levenberg-marquardt", "lbfgs"])
def test_a_batch_of_searches_makes_no_batch_of_lapack_work(name):
    def search(start):
        method = method_for(name)
        return advance(
            lambda x, _: x**2 - 1, None, begin(start, method), method, 5, Tolerance(1e-9)
        ).best

    assert lapack_batches(jax.vmap(search), np.ones((4, 3))) == {"0"}


def lapack_batches(function, *arguments):
    """How many batch axes the calls have; see lvjax.numerics.dense for why there must be none."""
    with jax.default_device(jax.devices("cpu")[0]):
        text = jax.jit(function).lower(*arguments).as_text()
    return set(re.findall(r'custom_call @lapack_.*?num_batch_dims = "(\d+)"', text))


@pytest.mark.gpu
@pytest.mark.parametrize("name", BOOKS)
def test_a_gpu_agrees_with_the_cpu(name):
    if choose_device("auto")[0].platform != "gpu":
        pytest.skip("there is no GPU")
    fit = lvjax.load(SAMPLES / f"{name}.json")
    on_gpu, on_cpu = (lvjax.greeks(fit, BOOKS[name], device=device) for device in ("gpu", "cpu"))
    np.testing.assert_allclose(
        [on_gpu.price, on_gpu.delta], [on_cpu.price, on_cpu.delta], rtol=1e-7
    )


@pytest.fixture(scope="module")
def on_devices(tmp_path_factory):
    @functools.cache
    def results(count):
        path = tmp_path_factory.mktemp("devices") / "results.json"
        variables = os.environ | {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": str(count)}
        subprocess.run([sys.executable, SCRIPT, path], env=variables, check=True, timeout=600)
        return json.loads(path.read_text())

    return results


@pytest.mark.slow
@pytest.mark.parametrize("count", [2, 4])
def test_the_number_of_devices_changes_nothing(on_devices, count):
    np.testing.assert_allclose(on_devices(count), on_devices(1), rtol=0, atol=1e-10)


def two_processes(folder, timeout, fate):
    """Run both ranks in a network namespace that has only loopback, and return their statuses.

    Each writes its own files: they finish at the same instant, and would garble a shared pipe.
    """
    isolated = ["unshare", "--map-root-user", "--net", "sh", "-c"]
    if (
        not shutil.which("unshare")
        or subprocess.run([*isolated, "ip link set lo up"], check=False).returncode
    ):
        pytest.skip("this needs unshare and ip, to make a network namespace")
    script = shlex.join(["timeout", "600", sys.executable, SCRIPT])
    ranks = [f"({script} {r}.json {r} {timeout} {fate}; echo $? > {r}.status) &" for r in (0, 1)]
    variables = {k: v for k, v in os.environ.items() if "proxy" not in k.lower()} | {
        "JAX_PLATFORMS": "cpu"
    }
    line = f"ip link set lo up; {' '.join(ranks)} wait"
    subprocess.run([*isolated, line], cwd=folder, env=variables, check=True)
    return [int((folder / f"{rank}.status").read_text()) for rank in (0, 1)]


@pytest.mark.slow
def test_two_processes_agree_with_one(on_devices, tmp_path):
    assert two_processes(tmp_path, 120, "lives") == [0, 0]
    for rank in (0, 1):
        found = json.loads((tmp_path / f"{rank}.json").read_text())
        np.testing.assert_allclose(found, on_devices(1), rtol=0, atol=1e-10)


@pytest.mark.slow
def test_a_process_that_dies_ends_the_other_with_an_error(tmp_path):
    survivor, dead = two_processes(tmp_path, 10, "dies")
    assert dead == 7  # so it did join, and then left as told
    assert survivor not in (0, 124)  # 124 would be the timeout command ending a hang
    assert not list(tmp_path.glob("*.json"))


def test_numpys_threads_are_limited_only_while_lvjax_works(examples):
    def threads():
        return {lib["num_threads"] for lib in threadpool_info() if "numpy" in lib["filepath"]}

    seen, job = [], examples / "shekel-bond" / "job.toml"
    with threadpool_limits(3):
        if not threads():
            pytest.skip("this NumPy brings no BLAS of its own")
        with blas.one_thread():
            list(map_over_cores(lvjax.calibrate, [job] * 2))
            seen.append(threads())
        lvjax.calibrate(job, progress=lambda *_: seen.append(threads()))
        assert len(seen) > 1 and all(found == {1} for found in seen) and threads() == {3}
