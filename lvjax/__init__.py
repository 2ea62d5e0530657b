"""Local volatility for interest-rate markets, on JAX.

The names in `__all__` are the public interface. They load on first use, so that importing the
package and asking the command line for help cost nothing.
"""

import importlib
import os
import sys
from typing import TYPE_CHECKING

from lvjax.errors import InputError

__version__ = "0.1.0"

if "JAX_ENABLE_X64" not in os.environ:
    if "jax" in sys.modules:
        sys.modules["jax"].config.update("jax_enable_x64", True)
    else:
        os.environ["JAX_ENABLE_X64"] = "1"

# On a CPU, XLA runs each turn of a loop as separate calls unless the loop is tiny. This lets it
# compile a tridiagonal sweep as one function. XLA ignores an extra option that it does not know.
# XLA_FLAGS may instead name a file of flags, and is then left alone.
_FLAGS = os.environ.get("XLA_FLAGS", "").strip()
if "xla_backend_extra_options" not in _FLAGS and _FLAGS[:1] in ("", "-"):
    _LOOPS = "--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=131072"
    os.environ["XLA_FLAGS"] = f"{_FLAGS} {_LOOPS}".strip()

if TYPE_CHECKING:
    from lvjax.engines.edgeworth import edgeworth_cdf, edgeworth_density
    from lvjax.fit import Fit, calibrate, load
    from lvjax.many import calibrate_many
    from lvjax.market.black import (
        bachelier_implied_vol,
        bachelier_price,
        black_implied_vol,
        black_price,
    )
    from lvjax.market.bond import Bond
    from lvjax.market.curve import Curve
    from lvjax.market.future import cme_conversion_factor, eurex_conversion_factor
    from lvjax.market.government import government_bond
    from lvjax.market.products import (
        BondFuture,
        BondOption,
        CallableBond,
        Cap,
        Caplet,
        Option,
        Swap,
        Swaption,
        ZeroBondOption,
    )
    from lvjax.market.rates import cev_price
    from lvjax.market.yields import (
        duration_error_map,
        rolling_comparison,
        yield_smile,
        yields_against_swap,
    )
    from lvjax.models.short_rate.batch import estimate_short_rates
    from lvjax.numerics.cache import clear_cache
    from lvjax.numerics.sharding import join_cluster
    from lvjax.schedules import cash_flows
    from lvjax.valuation import Valuation, greeks, price, value

__all__ = [
    "Bond",
    "BondFuture",
    "BondOption",
    "CallableBond",
    "Cap",
    "Caplet",
    "Curve",
    "Fit",
    "InputError",
    "Option",
    "Swap",
    "Swaption",
    "Valuation",
    "ZeroBondOption",
    "bachelier_implied_vol",
    "bachelier_price",
    "black_implied_vol",
    "black_price",
    "calibrate",
    "calibrate_many",
    "cash_flows",
    "cev_price",
    "clear_cache",
    "cme_conversion_factor",
    "duration_error_map",
    "edgeworth_cdf",
    "edgeworth_density",
    "estimate_short_rates",
    "eurex_conversion_factor",
    "government_bond",
    "greeks",
    "join_cluster",
    "load",
    "price",
    "rolling_comparison",
    "value",
    "yield_smile",
    "yields_against_swap",
]
_HOMES = (
    "market.black",
    "market.bond",
    "market.curve",
    "market.future",
    "market.government",
    "market.products",
    "market.rates",
    "market.yields",
    "numerics.cache",
    "numerics.sharding",
    "fit",
    "valuation",
    "schedules",
    "many",
    "engines.edgeworth",
    "models.short_rate.batch",
)


def __getattr__(name: str) -> object:
    for home in _HOMES if name in __all__ else ():
        if hasattr(module := importlib.import_module(f"lvjax.{home}"), name):
            globals()[name] = getattr(module, name)
            return globals()[name]
    raise AttributeError(f"module 'lvjax' has no attribute '{name}'")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
