"""Prints every ratio beside its target. Each group runs in a process of its own, with an empty cache."""

import importlib
import os
import subprocess
import sys
import tempfile

GROUPS = (
    "startup",
    "simulation",
    "pde",
    "surface",
    "caplets",
    "swaptions",
    "schedules",
    "cheyette",
    "short_rate",
    "history",
    "scaling",
)

if __name__ == "__main__":
    names = sys.argv[1:] or GROUPS
    if unknown := set(names) - set(GROUPS):
        sys.exit(f"Unknown: {', '.join(unknown)}. Choose from {', '.join(GROUPS)}.")
    if len(names) == 1:
        print(f"\n{names[0]}", flush=True)
        with tempfile.TemporaryDirectory() as os.environ["LVJAX_CACHE"]:
            importlib.import_module(f"benchmarks.{names[0]}").main()
    else:
        sys.exit(max(subprocess.call([sys.executable, "-m", "benchmarks", name]) for name in names))
