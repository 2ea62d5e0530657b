"""`InputError`, the one exception that users need to catch."""

from collections.abc import Callable, Iterable
from difflib import get_close_matches
from typing import TypeVar

T = TypeVar("T")


class InputError(ValueError):
    """A file, key, cell or argument cannot be used. The message gives the place and the remedy."""


class RowError(InputError):
    """A fault in one of many trades or quotes. Whoever knows where they came from names the place."""

    def __init__(self, row: int, reason: str) -> None:
        super().__init__(f"Product {row}: {reason}")
        self.row, self.reason = row, reason


def refuse_rows(bad: Iterable[object], reason: str) -> None:
    """Raise `RowError` for the first row that is flagged."""
    for row, flagged in enumerate(bad):
        if flagged:
            raise RowError(row, reason)


def locating(work: Callable[[slice], T], count: int) -> T:
    """`work` on all of `count` rows at once. If that fails, the row at fault is found by halving."""
    try:
        return work(slice(count))
    except RowError:
        raise
    except InputError as error:
        good, bad, reason = 0, count, str(error)
    while bad - good > 1:
        middle = (good + bad) // 2
        try:
            work(slice(middle))
            good = middle
        except InputError as error:
            bad, reason = middle, getattr(error, "reason", str(error))
    raise RowError(good, reason)


def suggest(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the known word nearest to `word`, or else lists them all."""
    choices = {choice.lower(): choice for choice in sorted(known)}
    if near := get_close_matches(word.lower(), choices, n=1):
        return f"Did you mean '{choices[near[0]]}'?"
    return f"Use one of: {', '.join(choices.values())}."
