"""Checks that episodes and targets share."""

from collections.abc import Callable, Mapping
from typing import Any

from ....city.data import City, factors_in_use
from ....errors import InputError

Functions = Mapping[str, Callable[..., Any]]


def check_city(city: Any, name: str) -> None:
    if not isinstance(city, City):
        raise InputError(f"{name} must be a City, not a {type(city).__name__}.")
    if factors := factors_in_use(city):
        raise InputError(
            f"{name} has a {factors[0]}, but the moments are those of the main model. Drop it."
        )


def checked_functions(moments: Any) -> Functions | None:
    if moments is None:
        return None
    if not isinstance(moments, Mapping) or not all(map(callable, moments.values())):
        raise InputError('moments must be functions by name, such as {"rents": my_function}.')
    return {str(name): function for name, function in moments.items()} or None
