"""Save results, and load them again."""

from typing import Any

import numpy as np

from ..._version import __version__
from ...city.results import Equilibrium
from ...errors import ConvergenceError, InputError
from ...estimation.gmm.results import Estimate
from ...numerics.arrays import is_traced
from ..tables.text import FilePath
from . import city as stored_city
from . import estimate as stored_estimate
from .archive import damaged, newer, read_archive, write_archive
from .checks import Unknown


def save(result: Equilibrium | Estimate, path: FilePath) -> None:
    """Write an inversion, counterfactual, equilibrium or estimate as a zip of JSON and .npy files.

    An earlier file is replaced only once the new one is whole.
    """
    if isinstance(result, Equilibrium):
        check_finished(result)
        content = stored_city.to_content(result)
    elif isinstance(result, Estimate):
        check_finished(result)
        content = stored_estimate.to_content(result)
    else:
        raise InputError(
            "save(result, path) takes a result of invert, counterfactual, solve or estimate, "
            f"not a {type(result).__name__}."
        )
    write_archive(path, {"jaxarsw": __version__} | content)


def load(path: FilePath) -> Any:
    """The result that `save` wrote, in this or any earlier version."""
    return _from_content(read_archive(path), path)


def load_without_minutes(path: FilePath) -> tuple[Any, str]:
    """A result and its kind. An inversion comes as an equilibrium, so its matrix stays unread."""
    content = read_archive(path, skip="city")
    if (kind := str(content.get("kind"))) == "inversion":
        content["kind"] = "equilibrium"
    return _from_content(content, path), kind


def check_finished(result: Any) -> None:
    """Refuse to write out what is not one converged result."""
    converged = getattr(result, "converged", True)
    if is_traced(converged) or np.ndim(converged):
        raise InputError(
            "This result is traced or a batch. Outside jit, take one member: "
            "jax.tree.map(lambda x: x[0], ...)."
        )
    if not converged:
        raise ConvergenceError("This result did not converge, so it has no numbers to show.")


def _from_content(content: dict[str, Any], path: FilePath) -> Any:
    try:
        if (kind := content["kind"]) == "estimate":
            return stored_estimate.from_content(content)
        if kind in stored_city.KINDS:
            return stored_city.from_content(content)
        raise Unknown(f"a result of the kind {kind!r}")
    except Unknown as error:
        raise newer(path, str(error)) from None
    except KeyError as error:
        raise damaged(path, f"{error} is missing") from None
    except (ValueError, TypeError, AttributeError, OverflowError) as error:
        raise damaged(path, error) from None
