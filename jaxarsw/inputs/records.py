"""The records that users hand to a model: changed copies, and a check of their class."""

import dataclasses
from typing import Self

from ..errors import InputError


class Replaceable:
    """For a dataclass or a module whose fields cannot be set."""

    def replace(self, **changes: object) -> Self:
        """A copy with some fields changed.

        Args:
            **changes: New values, by the name of the field.

        Returns:
            The copy, which is checked as a new one would be.
        """
        return dataclasses.replace(self, **changes)  # type: ignore[type-var]


def require_kind(value: object, kind: type, called: str) -> None:
    if not isinstance(value, kind):
        raise InputError(f"This takes {called}, not a {type(value).__name__}.")
