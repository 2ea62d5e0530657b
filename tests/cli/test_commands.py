"""The commands, their exit statuses and their output."""

import csv
import io
import json
import subprocess
import sys

import numpy as np
import pytest
from scipy import stats

import lvjax
from lvjax.bench.runner import compare, verdict
from lvjax.cli.main import main
from lvjax.numerics.devices import choose_device
from lvjax.report.verdict import leading_tables


@pytest.fixture
def run(capsys, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)

    def command(*words):
        monkeypatch.setattr(sys, "argv", ["lvjax", *map(str, words)])
        with pytest.raises(SystemExit) as ended:
            main()
        return ended.value.code, *capsys.readouterr()

    return command


def test_from_example_to_saved_model_to_prices(run, tmp_path):
    assert "jgb" in run("example")[1]
    assert run("example", "ftse", "work")[0] == 0
    status, out, err = run("calibrate", "work/job.toml", "--json", "--out", "fit")
    result = json.loads(out)
    assert (status, result["model"], result["converged"], len(result["quotes"])) == (
        0,
        "local-vol",
        True,
        63,
    )
    assert result["seconds"].keys() == {"compile", "run"}
    assert result["objective"] == pytest.approx(
        sum((q["fitted"] - q["target"]) ** 2 for q in result["quotes"]) / 2
    )
    assert "warning: Arbitrage" in err
    assert len(list(csv.DictReader((tmp_path / "fit" / "fit.csv").read_text().splitlines()))) == 63
    page = (tmp_path / "fit" / "report.html").read_text()
    assert "butterfly" in page
    assert "://" not in page
    (tmp_path / "t.csv").write_text("id,type,expiry,strike,quantity\na,put,1,100,-2\n")
    status, out, _ = run("price", "fit/model.json", "t.csv", "--json")
    assert json.loads(out)["trades"][0]["price"] == pytest.approx(
        -2 * result["quotes"][22]["market"], abs=2e-3
    )


def test_an_id_that_the_terminal_cannot_show_is_escaped(run, fitted, monkeypatch, tmp_path):
    fitted("ftse").save(tmp_path / "model.json")
    (tmp_path / "t.csv").write_text("id,type,expiry,strike\nZürich,put,1,100\n", encoding="utf-8")
    terminal = io.TextIOWrapper(io.BytesIO(), encoding="ascii", write_through=True)
    with monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", terminal)
        assert run("price", "model.json", "t.csv")[0] == 0
    assert rb"Z\xfcrich" in terminal.buffer.getvalue()


def test_a_fit_that_does_not_converge_exits_with_3_and_is_still_written(run, tmp_path):
    run("example", "ftse")
    with (tmp_path / "ftse" / "job.toml").open("a") as job:
        job.write("\n[settings]\nmax_iterations = 1\n")
    status, _, err = run("calibrate", "ftse/job.toml", "--out", "fit")
    assert status == 3
    assert "The worst quotes miss at row" in err
    assert not lvjax.load("fit/model.json").converged
    assert "would be overwritten" in run("example", "ftse")[2]


def test_bad_input_exits_with_2_and_one_message(run, examples, tmp_path):
    job = examples / "flat-vol" / "job.toml"
    (tmp_path / "t.csv").write_text("id,type,expiry,strike,lower,upper\nx,call,1,100,120,90\n")
    cases = {
        ("calibrate", "gone.toml"): "gone.toml: there is no such file",
        ("price", job, "t.csv"): "t.csv, row 2 (x): lower is not under upper",
    }
    if choose_device("auto")[0].platform == "cpu":
        cases["calibrate", job, "--device", "gpu"] = "JAX finds no GPU"
    for words, message in cases.items():
        status, out, err = run(*words, "--json")
        assert (status, out, err.count("\n")) == (2, "", 1)
        assert message in err


def test_trade_ids_stay_text(run, examples, tmp_path):
    ids = ["=1+1", "<b>x</b>", "[red]x[/red]", "\x1b[2J", "NA", "007"]
    (tmp_path / "t.csv").write_text(
        "id,type,expiry,strike\n" + "".join(f"{i},call,1,100\n" for i in ids)
    )
    words = "price", examples / "flat-vol" / "job.toml", "t.csv"
    assert [trade["id"] for trade in json.loads(run(*words, "--json")[1])["trades"]] == ids
    assert [row[0] for row in csv.reader(run(*words, "--csv")[1].splitlines())][1:3] == [
        "'=1+1",
        "<b>x</b>",
    ]
    table = run(*words)[1]
    assert "[red]x[/red]" in table
    assert "\x1b" not in table
    assert "&lt;b&gt;" in lvjax.value(lvjax.calibrate(words[1]), "t.csv")._repr_html_()


def test_help_and_version_do_not_load_jax():
    code = "import sys, lvjax.cli.main; print('jax' in sys.modules); lvjax.cli.main.main()"
    done = subprocess.run(
        [sys.executable, "-c", code, "--version"], capture_output=True, text=True, check=True
    )
    assert done.stdout == f"False\nlvjax {lvjax.__version__}\n"


def test_a_fit_can_start_from_a_saved_one(run, examples):
    job = examples / "ftse" / "job.toml"
    first = json.loads(run("calibrate", job, "--json", "--out", "fit")[1])
    again = json.loads(run("calibrate", job, "--json", "--start", "fit/model.json")[1])
    assert again["iterations"] < first["iterations"] / 10
    assert again["objective"] == pytest.approx(first["objective"], rel=1e-4)


def test_greeks_on_the_command_line_are_black_and_scholess(run, examples, tmp_path):
    (tmp_path / "t.csv").write_text("type,expiry,strike,quantity\ncall,0.5,100,-2\n")
    words = "price", examples / "flat-vol" / "job.toml", "t.csv", "--json"
    (every,), (some,) = (
        json.loads(run(*words, *flags)[1])["trades"]
        for flags in (["--greeks"], ["--only", "delta"])
    )
    d1, held = (0.04 + 0.25**2 / 2) * 0.5**0.5 / 0.25, -2 * np.exp(-0.02)
    exact = held * stats.norm.cdf(d1), held * 100 * 0.5**0.5 * stats.norm.pdf(d1)
    assert (every["delta"], every["vega"]) == pytest.approx(exact, rel=1e-4)
    assert some == pytest.approx({key: every[key] for key in ("id", "price", "delta")})
    status, _, err = run(*words, "--only", "gama")
    assert (status, "Did you mean 'gamma'" in err) == (2, True)


def test_the_cache_command(run, tmp_path, monkeypatch):
    monkeypatch.setenv("LVJAX_CACHE", str(tmp_path / "kept"))
    assert "holds 0.0 MB, of at most 500" in run("cache")[1]
    (tmp_path / "kept" / "a.kernel").write_bytes(bytes(300_000))
    assert "Freed 0.3 MB" in run("cache", "--clear")[1]


@pytest.mark.slow
def test_bench(run, tmp_path):
    status, out, _ = run("bench", "--only", "pde", "--device", "cpu", "--json", "--out", ".")
    assert status == 0
    assert [(row["size"], row["error"] < 1e-3) for row in json.loads(out)["rows"]] == [
        (1, True),
        (16, True),
        (256, True),
    ]
    assert (tmp_path / "bench.png").stat().st_size > 1000


def test_the_size_from_which_a_gpu_wins():
    times = {"cpu": (1, 2, 4, 8), "gpu": (0.9, 3, 3, 3)}  # made up
    rows = [
        {
            "case": "x",
            "precision": "p",
            "device": d,
            "size": 10**n,
            "run": t,
            "result": 1 + (d == "gpu") / 8,
        }
        for d in times
        for n, t in enumerate(times[d])
    ]
    assert compare(rows) == {"x p": 100}
    assert rows[-1]["gap"] == 0.125
    assert verdict([rows[-1] | {"precision": "float64"}]).startswith(
        "The GPU is worth it here: it is 2.7 times"
    )


@pytest.mark.parametrize(
    ("column", "vols", "cell"),
    [("normal_vol", [0.0088, 0.0085, 0.009], "85.00 bp"), ("vol", [0.23, 0.2, 0.19], "20.000%")],
)
def test_volatilities_are_shown_in_their_own_unit_and_an_exact_fit_has_no_miss(column, vols, cell):
    job = {"model": "bond-smile", "expiry": 1, "bond": {"coupon": 0.04, "maturity": 11}}
    quotes = {"strike_offset": [-0.01, 0, 0.01], column: vols}
    fit = lvjax.calibrate(job | {"curve": {"rate": 0.04}, "quotes": quotes})
    assert leading_tables(fit.to_dict(), None)["Quotes"][1]["market_vol"] == cell
    assert not any("largest miss" in line for line in fit.verdict)
