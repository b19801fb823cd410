"""What every model's parameters share: ranges, checks and changed copies."""

import dataclasses
import math
import textwrap
from collections.abc import Mapping
from typing import NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..errors import InputError
from .arrays import Numeric, Scalar, holds_numbers, is_traced


class Range(NamedTuple):
    low: float
    high: float
    words: str
    includes_low: bool = False
    includes_high: bool = False

    def holds(self, value: Scalar | Numeric) -> bool | Numeric:
        above = value >= self.low if self.includes_low else value > self.low
        return above & (value <= self.high if self.includes_high else value < self.high)


SHARE = Range(0, 1, "strictly between 0 and 1")
FINITE = Range(-math.inf, math.inf, "a finite number")
POSITIVE = Range(0, math.inf, "positive")
NOT_NEGATIVE = Range(0, math.inf, "zero or positive", includes_low=True)


def _differentiable(value: Scalar) -> Scalar:
    """JAX cannot differentiate with respect to an integer, and users write `eta=0`."""
    return float(value) if type(value) is int else value


def parameter(default: float | None, allowed: Range | None = None) -> Scalar:
    return eqx.field(default=default, converter=_differentiable, metadata={"allowed": allowed})


def ranges_of(kind: type["Parameters"]) -> dict[str, Range]:
    return {each.name: each.metadata["allowed"] for each in dataclasses.fields(kind)}


class Parameters(eqx.Module):
    """What the parameters of every model share. A model declares its fields with `parameter`."""

    def __check_init__(self) -> None:
        self.check()

    @classmethod
    def names(cls) -> tuple[str, ...]:
        """The names of the parameters, in order."""
        return tuple(each.name for each in dataclasses.fields(cls) if each.name[0] != "_")

    def replace(self, **changes: object) -> Self:
        """A copy with some parameters changed.

        Args:
            **changes: New values, by name.

        Returns:
            The checked copy.

        Raises:
            InputError: If a name is unknown, or a value is out of range.
        """
        unknown = [name for name in changes if name not in self.names()]
        if unknown:
            raise InputError(
                f"There is no parameter {unknown[0]!r}. Use {', '.join(self.names())}."
            )
        return dataclasses.replace(self, **changes)

    def to_dict(self) -> dict[str, float | bool]:
        """The parameters by name, as plain Python values."""
        return {name: float(getattr(self, name)) for name in self._ranges()}

    def check(self) -> None:
        """Refuse known values that are out of range. Traced ones are left to `in_range`.

        Raises:
            InputError: If a parameter is out of range.
        """
        for name, allowed in self._ranges().items():
            value = getattr(self, name)
            if is_traced(value):
                continue
            number = np.asarray(value)
            if not holds_numbers(number) or not np.all(allowed.holds(number)):
                raise InputError(f"The parameter {name} is {value}, but must be {allowed.words}.")

    def in_range(self) -> Array:
        """Whether every parameter is in its range. This also works under `jit` and `vmap`."""
        holds = [allowed.holds(getattr(self, name)) for name, allowed in self._ranges().items()]
        return jnp.all(jnp.stack(holds))

    @classmethod
    def require_one(cls, params: object, called: str = "Params") -> Self:
        """A batch of parameters is a valid pytree, but a solver takes one member at a time.

        Args:
            params: What a user passed as parameters.
            called: The name of this class in a message.

        Returns:
            The same parameters.

        Raises:
            InputError: If they are of another class, out of range, or a batch.
        """
        if not isinstance(params, cls):
            raise InputError(f"params must be a {called}, not a {type(params).__name__}.")
        params.check()
        batched = [name for name in cls.names() if np.ndim(getattr(params, name))]
        if batched:
            raise InputError(f"The parameter {batched[0]} must be one number. Batch with jax.vmap.")
        return params

    def __repr__(self) -> str:
        values = {name: getattr(self, name) for name in self.names()}
        shown = (f"{name}={_text(value)}" for name, value in values.items() if value is not None)
        lines = textwrap.fill(", ".join(shown), initial_indent="  ", subsequent_indent="  ")
        return f"Params(\n{lines}\n)"

    def _ranges(self) -> Mapping[str, Range]:
        """The range of each parameter, by name."""
        return ranges_of(type(self))


def _text(value: object) -> str:
    if is_traced(value):
        return "<traced>"
    array = np.asarray(value)
    return f"<batch of {array.size:,}>" if array.ndim else repr(array.item())
