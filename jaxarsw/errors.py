"""What can go wrong, and how the package says so."""

import contextlib
import warnings
from collections.abc import Iterable, Iterator
from contextvars import ContextVar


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


MAX_PROBLEMS = 50

_found: ContextVar[list[str] | None] = ContextVar("problems", default=None)


def complain(message: str) -> None:
    """Raise, unless problems are being gathered and reading should go on."""
    found = _found.get()
    if found is None or len(found) >= MAX_PROBLEMS:
        raise InputError(message)
    if message not in found:
        found.append(message)


@contextlib.contextmanager
def gathered() -> Iterator[list[str]]:
    """Collect the complaints, and the error that ends this work, if any does."""
    found: list[str] = []
    token = _found.set(found)
    try:
        yield found
    except InputError as error:
        found.append(str(error))
    finally:
        _found.reset(token)


@contextlib.contextmanager
def separately() -> Iterator[None]:
    """Work whose failure need not end the search for other problems."""
    try:
        yield
    except InputError as error:
        complain(str(error))


def refuse_all(problems: list[str]) -> None:
    if len(problems) > 1:
        lines = (f"{number}. {problem}" for number, problem in enumerate(problems, 1))
        raise InputError("\n".join([f"There are {len(problems)} problems.", *lines]))
    if problems:
        raise InputError(problems[0])


@contextlib.contextmanager
def about(subject: str) -> Iterator[None]:
    """Begin each error and notice of this work with its subject."""
    caught: list[warnings.WarningMessage] = []
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", DataNotice)
            yield
    except (InputError, ConvergenceError) as error:
        raise type(error)(f"{subject}{error}") from None
    finally:
        for each in caught:
            if issubclass(each.category, DataNotice):
                notice(f"{subject}{each.message}")
            else:
                warnings.warn_explicit(each.message, each.category, each.filename, each.lineno)
