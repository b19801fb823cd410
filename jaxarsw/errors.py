"""What can go wrong, and how the package says so."""

import warnings
from collections.abc import Iterable


class InputError(ValueError):
    """The data, a parameter or an option cannot be used. The command line exits with 2."""


class ConvergenceError(RuntimeError):
    """A solver or an optimiser did not reach its tolerance. The command line exits with 3."""


class DataNotice(UserWarning):
    """Something was assumed about the input, or repaired in it."""


def notice(message: str) -> None:
    warnings.warn(message, DataNotice, stacklevel=3)


def first_few(items: Iterable[object], limit: int = 5) -> str:
    """List some items for a message, and count the rest."""
    names = [str(item) for item in items]
    rest = f" and {len(names) - limit:,} more" if len(names) > limit else ""
    return ", ".join(names[:limit]) + rest
