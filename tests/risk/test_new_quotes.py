"""A desk refits all day, and must not wait for the compiler each time."""

import json

import numpy as np
import pytest

import lvjax


@pytest.mark.slow
@pytest.mark.parametrize("name", ["ftse", "cev-caplets", "caps", "hjm", "shekel-bond"])
def test_a_refit_and_its_greeks_compile_nothing(fitted, examples, compiles, tmp_path, name):
    fitted(name).save(tmp_path / "model.json")
    job = json.loads((tmp_path / "model.json").read_text())["job"]
    trade = (examples / name / "trades.csv").read_text().splitlines()[:2]
    book = [dict(zip(*(line.split(",") for line in trade), strict=True))]
    first = lvjax.greeks(lvjax.calibrate(job), book)
    table = job.get("quotes") or job["caps"]
    for column in table.keys() & {"vol", "normal_vol", "price", "forward_price"}:
        table[column] = [cell and 1.002 * cell for cell in table[column]]
    compiles.clear()
    second = lvjax.greeks(lvjax.calibrate(job), book)
    assert not compiles
    assert second.price > first.price
    assert not np.array_equal(second.quote_vega, first.quote_vega)
