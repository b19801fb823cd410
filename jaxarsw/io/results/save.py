"""Save results, and load them again."""

from typing import Any

from ..._version import __version__
from ...city.results import Equilibrium
from ...errors import InputError
from ...estimation.gmm.results import Estimate
from ...model_2010.results import Equilibrium2010
from ...result import Result
from ..tables.text import FilePath
from . import city as stored_city
from . import estimate as stored_estimate
from . import records
from .archive import damaged, newer, read_archive, write_archive
from .checks import Unknown
from .finished import check_finished


def save(result: Result, path: FilePath) -> None:
    """Write a whole result as a zip of JSON and .npy files, which `load` reads.

    Args:
        result: A result of any model, estimator or analysis.
        path: The file to write. An earlier one is replaced only once the new one is whole.

    Raises:
        InputError: If this is not one result, or the file cannot be written.
        ConvergenceError: If the result did not converge.

    Examples:
        >>> import jaxarsw as arsw
        >>> arsw.save(arsw.invert(arsw.synthetic_city(40)), "base.zip")
        >>> arsw.load("base.zip").size
        40
    """
    if isinstance(result, Equilibrium | Equilibrium2010):
        to_content: Any = stored_city.to_content
    elif isinstance(result, Estimate):
        to_content = stored_estimate.to_content
    elif records.is_record(result):
        to_content = records.to_content
    else:
        raise InputError(
            "save(result, path) takes one result of a model, an estimator or an analysis, "
            f"not a {type(result).__name__}."
        )
    check_finished(result)
    write_archive(path, {"jaxarsw": __version__} | to_content(result))


def load(path: FilePath) -> Result:
    """Read a result that `save` wrote, in this or any earlier version. Nothing in the file is run.

    Args:
        path: The saved file.

    Returns:
        The result, of the class that was saved and with the same numbers to the last bit.

    Raises:
        InputError: If the file is missing, damaged, or from a newer version.
    """
    return _from_content(read_archive(path), path)


def load_without_minutes(path: FilePath) -> tuple[Any, str]:
    """A result and its kind. An inversion comes as an equilibrium, so its matrix stays unread."""
    content = read_archive(path, skip="city")
    if (kind := str(content.get("kind"))) in stored_city.KINDS:
        content["kind"] = kind.replace("inversion", "equilibrium")
    return _from_content(content, path), kind


def _from_content(content: dict[str, Any], path: FilePath) -> Any:
    try:
        if (kind := content["kind"]) == "estimate":
            result = stored_estimate.from_content(content)
        elif kind in records.RESULTS:
            result = records.from_content(content)
        elif kind in stored_city.KINDS:
            return stored_city.from_content(content)
        else:
            raise Unknown(f"a result of the kind {kind!r}")
        repr(result)  # so that a value of the wrong kind fails here, and not when it is printed
        return result
    except Unknown as error:
        raise newer(path, str(error)) from None
    except KeyError as error:
        raise damaged(path, f"{error} is missing") from None
    except (ValueError, TypeError, AttributeError, OverflowError, IndexError) as error:
        raise damaged(path, error) from None
