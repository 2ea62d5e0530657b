"""Every bundled example through the command line, on one device and on several."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import lvjax

NAMES = sorted(folder.name for folder in Path(lvjax.__file__).with_name("examples").iterdir())
# The commands share one process, since starting Python costs more than most of them.
COMMANDS = """
import json, sys
from lvjax.cli.main import app
for words in json.loads(sys.argv[1]):
    assert not app(words, standalone_mode=False)
"""


def results(example, folder, devices):
    """The documents from calibrate and, if the example has trades, from price and price --greeks."""
    out, trades = folder / str(devices), example / "trades.csv"
    commands = [["calibrate", example / "job.toml", "--out", out]]
    commands += [
        ["price", out / "model.json", trades, *flags] for flags in ([], ["--greeks"])
    ] * trades.exists()
    words = json.dumps([[*map(str, command), "--json"] for command in commands])
    variables = os.environ | {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": str(devices)}
    printed = subprocess.check_output(
        [sys.executable, "-c", COMMANDS, words], env=variables, text=True
    )
    return [json.loads(line) for line in printed.splitlines()]


def numbers(value):
    if isinstance(value, dict):
        return numbers([item for key, item in value.items() if key != "seconds"])
    if isinstance(value, list):
        return [number for item in value for number in numbers(item)]
    return [value] * isinstance(value, float)


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_an_example_gives_the_same_results_on_any_number_of_devices(examples, tmp_path, name):
    fit, *books = alone = results(examples / name, tmp_path, 1)
    assert fit["converged"]
    if books:
        plain, with_greeks = ([trade["price"] for trade in book["trades"]] for book in books)
        assert all(plain)
        np.testing.assert_allclose(with_greeks, plain, rtol=1e-10)
    for devices in (2, 4) if name == "jgb" else (2,):
        shared = results(examples / name, tmp_path, devices)
        # Risk through a spline fit takes differences of gradients, which magnify their rounding.
        tolerances = 1e-10, 1e-10, 1e-10 if name == "jgb" else 1e-7
        for found, expected, most in zip(shared, alone, tolerances, strict=False):
            np.testing.assert_allclose(numbers(found), numbers(expected), rtol=most, atol=most)
