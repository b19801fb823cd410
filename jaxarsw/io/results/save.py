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


def save(result: Result | Equilibrium | Estimate, path: FilePath) -> None:
    """Write an inversion, counterfactual, equilibrium or estimate as a zip of JSON and .npy files.

    An earlier file is replaced only once the new one is whole.
    """
    if isinstance(result, Equilibrium | Equilibrium2010):
        to_content: Any = stored_city.to_content
    elif isinstance(result, Estimate):
        to_content = stored_estimate.to_content
    elif records.is_record(result):
        to_content = records.to_content
    else:
        raise InputError(
            "save(result, path) takes one result of a model or of its estimator, "
            f"not a {type(result).__name__}."
        )
    check_finished(result)
    write_archive(path, {"jaxarsw": __version__} | to_content(result))


def load(path: FilePath) -> Any:
    """The result that `save` wrote, in this or any earlier version."""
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
            return stored_estimate.from_content(content)
        if kind in stored_city.KINDS:
            return stored_city.from_content(content)
        if kind in records.RESULTS:
            return records.from_content(content)
        raise Unknown(f"a result of the kind {kind!r}")
    except Unknown as error:
        raise newer(path, str(error)) from None
    except KeyError as error:
        raise damaged(path, f"{error} is missing") from None
    except (ValueError, TypeError, AttributeError, OverflowError, IndexError) as error:
        raise damaged(path, error) from None
