"""The models. Each has a folder whose `FAMILY` names its parts, and a line in `FOLDERS`."""

import importlib
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

from lvjax.calibration.problem import Problem
from lvjax.io.reader import Reader
from lvjax.io.schema import Job
from lvjax.market.products import Product
from lvjax.pricing.batch import Batch
from lvjax.report.panels import Panel

if TYPE_CHECKING:
    from lvjax.models.bond_local_vol.model import BondLocalVol
    from lvjax.models.bond_smile.model import BondSmile
    from lvjax.models.cheyette.model import Cheyette
    from lvjax.models.forward_local_vol.model import ForwardLocalVol
    from lvjax.models.local_vol.model import LocalVol
    from lvjax.models.short_rate.model import ShortRate
    from lvjax.models.term_structure.model import Hjm

FOLDERS = {
    "bond-local-vol": "bond_local_vol",
    "local-vol": "local_vol",
    "forward-local-vol": "forward_local_vol",
    "hjm": "term_structure",
    "random-field": "term_structure",
    "usv": "term_structure",
    "cheyette": "cheyette",
    "bond-smile": "bond_smile",
    "short-rate": "short_rate",
}
FittedModel: TypeAlias = (
    "BondLocalVol | LocalVol | ForwardLocalVol | Hjm | Cheyette | BondSmile | ShortRate"
)


class Family(NamedTuple):
    """All that the rest of lvjax knows of a model. The first argument of each function is the
    family's own job or model."""

    job: type[Job]  # the keys of its job files
    build: Callable[[Any, Reader], Problem[Any]]
    batches: Callable[[Any, Sequence[Product]], Iterator[Batch]] | None  # None if it prices nothing
    panels: tuple[Panel, ...]  # its own charts
    sequential: Callable[[Any], bool] = lambda _: (
        False
    )  # whether a job's fit is too narrow for a GPU


def family(name: str) -> Family:
    """The model that jobs call `name`. Its folder is imported only now."""
    found: Family = importlib.import_module(f"{__name__}.{FOLDERS[name]}").FAMILY
    return found
