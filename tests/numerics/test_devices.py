"""GPUs, several devices and several processes."""

import functools
import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import lvjax
from lvjax import Cap, Option, Swaption, ZeroBondOption
from lvjax.calibration import short_rate
from lvjax.numerics.runtime import choose_device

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


@pytest.mark.parametrize(
    "name",
    [name if name == "ftse" else pytest.param(name, marks=pytest.mark.slow) for name in BOOKS],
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


def printed(output):
    return [json.loads(line) for line in re.findall(r"RESULT (\[.*?\])", output)]


@functools.cache
def on_devices(count):
    variables = os.environ | {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": str(count)}
    return printed(
        subprocess.run(
            [sys.executable, SCRIPT],
            env=variables,
            capture_output=True,
            text=True,
            check=True,
            timeout=600,
        ).stdout
    )[0]


@pytest.mark.slow
@pytest.mark.parametrize("count", [2, 4])
def test_the_number_of_devices_changes_nothing(count):
    np.testing.assert_allclose(on_devices(count), on_devices(1), rtol=0, atol=1e-10)


def two_processes(timeout, fate):
    """Both ranks in a network namespace that has only loopback. The status is rank 0's."""
    isolated = ["unshare", "--map-root-user", "--net", "sh", "-c"]
    if (
        not shutil.which("unshare")
        or subprocess.run([*isolated, "ip link set lo up"], check=False).returncode
    ):
        pytest.skip("this needs unshare and ip, to make a network namespace")
    rank = f'timeout 400 "{sys.executable}" "{SCRIPT}" %d {timeout} {fate}'
    line = f"ip link set lo up; {rank % 1} & {rank % 0}; status=$?; wait; exit $status"
    variables = {k: v for k, v in os.environ.items() if "proxy" not in k.lower()} | {
        "JAX_PLATFORMS": "cpu"
    }
    return subprocess.run(
        [*isolated, line], env=variables, capture_output=True, text=True, check=False
    )


@pytest.mark.slow
def test_two_processes_agree_with_one():
    done = two_processes(120, "lives")
    assert done.returncode == 0, done.stderr
    np.testing.assert_allclose(printed(done.stdout), [on_devices(1)] * 2, rtol=0, atol=1e-10)


@pytest.mark.slow
def test_a_process_that_dies_ends_the_other_with_an_error():
    done = two_processes(10, "dies")
    assert done.returncode not in (0, 124)  # 124 would be the timeout command ending a hang
    assert not printed(done.stdout)
