"""Run by test_devices.py: writes results that use every way of sharing work out.

Arguments: the file to write; and for a cluster of two, the rank, the timeout and `lives` or `dies`.
"""

import json
import os
import sys
from pathlib import Path

import numpy as np

import lvjax


def results():
    rng = np.random.default_rng(0)
    bond = {
        "model": "bond-local-vol",
        "bond": {"coupon": 0.03, "maturity": 2},
        "curve": {"rate": 0.03},
        "base": {"volatility": 0.01},
    }
    spot = {"model": "local-vol", "spot": 100, "volatility": 0.2, "curve": {"rate": 0.03}}
    book = [lvjax.Option("put", 0.5, strike) for strike in np.linspace(99, 101, 7)]
    prices = [
        lvjax.price(lvjax.calibrate(job, settings={"paths": 1024, "steps": 40}).model, book)
        for job in (bond, spot)
    ]
    yields = (
        0.03
        + 1e-3 * rng.standard_normal((5, 30, 1)).cumsum(axis=1)
        + 5e-4 * rng.standard_normal((5, 30, 2))
    )
    fits = lvjax.estimate_short_rates(np.arange(30) / 52, [1, 2], yields, dynamics="random-walk")
    many = lvjax.calibrate_many([spot | {"volatility": vol} for vol in (0.1, -1, 0.3, 0.4, 0.5)])
    vols = [-1.0 if isinstance(fit, lvjax.InputError) else fit.model.volatility for fit in many]
    return np.concatenate(
        [*map(np.asarray, prices), fits["parameters"]["volatility"], vols]
    ).tolist()


if __name__ == "__main__":
    output, *cluster = sys.argv[1:]
    if cluster:
        rank, timeout, fate = cluster
        lvjax.join_cluster("127.0.0.1:29500", 2, int(rank), timeout=int(timeout))
        if rank == "1" and fate == "dies":
            os._exit(7)
    Path(output).write_text(json.dumps(results()))
