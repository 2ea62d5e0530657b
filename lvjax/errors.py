"""The one exception that users need to catch."""

from collections.abc import Iterable
from difflib import get_close_matches


class InputError(ValueError):
    """A file, key, cell or argument cannot be used. The message gives the place and the remedy."""


def suggest(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the known word nearest to `word`, or else lists them all."""
    choices = sorted(known)
    near = get_close_matches(word.lower(), choices, n=1)
    return f"Did you mean '{near[0]}'?" if near else f"Use one of: {', '.join(choices)}."
