"""Local volatility for interest-rate markets, on JAX.

The names in `__all__` are the public interface. They load on first use, so that importing the
package and asking the command line for help cost nothing.
"""

import importlib
import os
import sys
from typing import TYPE_CHECKING, Any

from lvjax.errors import InputError

__version__ = "0.1.0"

if "JAX_ENABLE_X64" not in os.environ:
    if "jax" in sys.modules:
        sys.modules["jax"].config.update("jax_enable_x64", True)
    else:
        os.environ["JAX_ENABLE_X64"] = "1"

if TYPE_CHECKING:
    from lvjax.fit import Fit, calibrate, load
    from lvjax.market.black import bachelier_implied_vol, bachelier_price, black_implied_vol, black_price
    from lvjax.market.bond import Bond
    from lvjax.market.curve import Curve
    from lvjax.market.future import cme_conversion_factor, eurex_conversion_factor
    from lvjax.market.products import BondOption, Option, ZeroBondOption
    from lvjax.pricing.book import price
    from lvjax.valuation import Valuation, greeks, value

__all__ = ['Bond', 'BondOption', 'Curve', 'Fit', 'InputError', 'Option', 'Valuation', 'ZeroBondOption', 'bachelier_implied_vol', 'bachelier_price', 'black_implied_vol', 'black_price', 'calibrate', 'cme_conversion_factor', 'eurex_conversion_factor', 'greeks', 'load', 'price', 'value']
_HOMES = ('market.black', 'market.bond', 'market.curve', 'market.future', 'market.products', 'fit', 'pricing.book', 'valuation')


def __getattr__(name: str) -> Any:
    for home in _HOMES if name in __all__ else ():
        if hasattr(module := importlib.import_module(f"lvjax.{home}"), name):
            globals()[name] = getattr(module, name)
            return globals()[name]
    raise AttributeError(f"module 'lvjax' has no attribute '{name}'")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
