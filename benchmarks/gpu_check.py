"""`make gpu-check`: compiles every example's kernels for a card, and holds each to a budget.

    python -m benchmarks.gpu_check [prices] [blocks] [EXAMPLE ...]

Each example is fitted, priced and differentiated in the GPU's form, and every kernel that it calls is
compiled for the card. All but those in `NOT_RUN` also run on the CPU. CARD="RTX 4090" picks the other card.
"""

import functools
import os
import sys
from pathlib import Path

os.environ |= {"JAX_PLATFORMS": "cpu", "LVJAX_TUNING": "gpu", "LVJAX_CACHE": ""}

import numpy as np

import lvjax
from benchmarks.common import EXAMPLES, jax, show
from benchmarks.gpu_census import Census, census
from lvjax.numerics import kernels

CARD = os.environ.get("CARD", "H100")
SAMPLES = Path(__file__).parents[1] / "tests" / "data" / "format-1"
MEMORY = 16_000  # MB: what JAX takes of a 24 GB card, less room for the arguments
# The most launches and waits of any one kernel. A PDE makes a few launches for each time step, and a
# search or a root in one compiled loop makes the host wait at each turn.
BUDGETS = {
    "blocks": (120, 0),
    "jgb": (1_500, 0),
    "treasury": (2_500, 0),
    "cheyette": (25_000, 0),
    "ftse": (15_000, 1),
    "flat-vol": (15_000, 0),
    "caps": (500, 1),
    "cev-caplets": (6_000, 1),
    "gbp-caplets": (6_000, 1),
    "hjm": (120, 0),
    "sofr": (120, 0),
    "random-field": (120, 0),
    "usv": (2_000, 0),
    "shekel-bond": (400, 1),
    "short-rate": (15_000, 1),
}
DRAWS = Census(20, 0, MEMORY)  # in any example: they are made without loops
# These give zeros. A CPU takes minutes over their GPU form, and their numbers choose no later kernel.
NOT_RUN = (
    "._sums",
    "_sums_and_slopes",
    "_weighted_gradients",
    "_pull_back",
    "._gradients",
    "_level_derivatives",
)
failures, compile_for_cpu = [], kernels._program


def hold(label, found, budget):
    over = any(spent > most for spent, most in zip(found, budget, strict=True))
    failures.extend([label] * over)
    text = f"{found.launches:7,} launches {found.waits:2} waits {found.megabytes:6,} MB"
    show(label, text + f"  OVER {tuple(budget)}" * over)


def prices():
    jgb, ftse = (lvjax.load(SAMPLES / f"{name}.json").model for name in ("jgb", "ftse"))
    put, call = lvjax.Option("put", 0.274, 131.0), lvjax.Option("call", 1.0, 100.0)
    for label, function, model, most in (
        ("one option on the JGB model", lambda m: lvjax.price(m, put), jgb, 200),
        ("its gradient in the model", jax.grad(lambda m: lvjax.price(m, put)), jgb, 800),
        ("one option on the FTSE model", lambda m: lvjax.price(m, call), ftse, 1200),
    ):
        hold(label, census(function, model, card=CARD), Census(most, 0, MEMORY))


def program(budget, function, arguments, name, *more):
    """Stands in for the compiling of a kernel, and counts it on the way."""
    budget = DRAWS if name.startswith("lvjax.numerics.draws") else budget
    hold(name.removeprefix("lvjax."), census(function, *arguments, card=CARD), budget)
    if not name.endswith(NOT_RUN):
        return compile_for_cpu(function, arguments, name, *more)
    shapes, structure = jax.tree.flatten(jax.eval_shape(function, *arguments))
    return kernels._Program(lambda *_: [np.zeros(x.shape, x.dtype) for x in shapes], structure)


def main(names):
    if unknown := set(names) - {"prices", *BUDGETS}:
        return f"Unknown: {', '.join(unknown)}. Choose from prices, {', '.join(BUDGETS)}."
    for name in names or ["prices", "blocks", *sorted(path.name for path in EXAMPLES.iterdir())]:
        print(f"\n{name}, for the {CARD}", flush=True)
        if name == "prices":
            kernels._program = compile_for_cpu
            prices()
            continue
        kernels._program = functools.partial(program, Census(*BUDGETS[name], MEMORY))
        if name == "blocks":
            lvjax.calibrate_many([EXAMPLES / "jgb" / "job.toml"] * 2)
        else:
            fit, trades = (
                lvjax.calibrate(EXAMPLES / name / "job.toml"),
                EXAMPLES / name / "trades.csv",
            )
            for work in (lvjax.value, lvjax.greeks) * trades.exists():
                work(fit, trades)
    return f"Over budget: {', '.join(failures)}" if failures else 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
