"""Prints every ratio beside its target. Each group runs in a process of its own."""

import importlib
import subprocess
import sys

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
        importlib.import_module(f"benchmarks.{names[0]}").main()
    else:
        sys.exit(max(subprocess.call([sys.executable, "-m", "benchmarks", name]) for name in names))
