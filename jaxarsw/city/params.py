"""The parameters of the city model."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, Self

import equinox as eqx
import numpy as np
from jaxtyping import Array

from ..advice import worded
from ..errors import InputError
from ..numerics.arrays import Scalar, is_traced
from ..numerics.parameters import (
    FINITE,
    NOT_NEGATIVE,
    POSITIVE,
    SHARE,
    Parameters,
    Range,
    parameter,
)

RANGES = {
    "alpha": SHARE,
    "beta": SHARE,
    "mu": SHARE,
    "epsilon": Range(1, math.inf, "greater than 1"),
    "nu": POSITIVE,
    "lambda_": FINITE,
    "delta": NOT_NEGATIVE,
    "eta": FINITE,
    "rho": NOT_NEGATIVE,
}

_PART = Range(0, 1, "zero or more, and less than beta", includes_low=True)
# None leaves a variant out of the compiled program altogether.
OPTIONAL = {"nontraded_work": _PART, "nontraded_home": _PART}
_SUBSTITUTION = Range(0, math.inf, "positive, or inf", includes_high=True)
STATED, FITTED, BORROWED = "stated", "fitted", "borrowed"
Origins = tuple[tuple[str, str], ...]  # the name and the origin of each that was not stated
_DECAYS = {"lambda_": "delta", "eta": "rho"}


class Params(Parameters):
    """The parameters of the city model. The defaults are the Berlin paper's pooled estimates.

    Attributes:
        alpha: Labour's share of firms' costs, between 0 and 1. The rest is floor space.
        beta: The share of households' spending that is not on floor space, between 0 and 1.
        mu: Capital's share of building costs, between 0 and 1. The rest is land.
        epsilon: The Fréchet shape, above 1. The higher it is, the more alike people's tastes for
            a home and a workplace are, and the more they respond to wages and prices.
        nu: The decay of commuting, per minute. It is epsilon times `kappa`.
        lambda_: The elasticity of productivity to the density of jobs nearby.
        delta: The decay of production spillovers, per minute.
        eta: The elasticity of amenities to the density of residents nearby.
        rho: The decay of residential spillovers, per minute.
        own_block: Whether a block's own density counts in its spillovers.
        nontraded_work: The share of spending, within beta, on goods made at the workplace.
        nontraded_home: The same for goods made in the home block. None leaves the good out.
        substitution: Firms' elasticity of substitution between types of worker, which may be
            infinite. A city with several types needs it.

    Raises:
        InputError: If a parameter is out of its range.

    Examples:
        >>> import jaxarsw as arsw
        >>> no_spillovers = arsw.Params().replace(lambda_=0, eta=0)
        >>> round(no_spillovers.kappa, 4)
        0.0147
    """

    alpha: Scalar = parameter(0.8)
    beta: Scalar = parameter(0.75)
    mu: Scalar = parameter(0.75)
    epsilon: Scalar = parameter(6.6941)
    nu: Scalar = parameter(0.0987)
    lambda_: Scalar = parameter(0.0710)
    delta: Scalar = parameter(0.3617)
    eta: Scalar = parameter(0.1553)
    rho: Scalar = parameter(0.7595)
    own_block: bool = eqx.field(static=True, default=True)
    nontraded_work: Scalar | None = parameter(None)
    nontraded_home: Scalar | None = parameter(None)
    substitution: Scalar | None = parameter(None)
    _origins: Origins = eqx.field(static=True, default=(), kw_only=True)
    _flags: tuple[tuple[str, str], ...] = eqx.field(static=True, default=(), kw_only=True)

    @classmethod
    def borrowed(cls) -> Self:
        """Berlin's values, as they stand in for a user who states none.

        Returns:
            The values of `Params()`, which however count as stated.
        """
        return cls().marked(BORROWED, *RANGES)

    @property
    def origins(self) -> Mapping[str, str]:
        """For each parameter that was not stated, whether it is "borrowed" or "fitted"."""
        return dict(self._origins)

    @property
    def flags(self) -> Mapping[str, str]:
        """For each estimate that is flagged and not yet `confirmed`, what is doubtful about it."""
        return dict(self._flags)

    def marked(self, origin: str, *names: str) -> Self:
        """The same values, with a record of where some come from.

        Args:
            origin: "stated", "fitted" or "borrowed".
            *names: The parameters.

        Returns:
            The marked copy.
        """
        origins = {**self.origins, **dict.fromkeys(names, origin)}
        unstated = sorted(each for each in origins.items() if each[1] != STATED)
        flags = tuple(each for each in self._flags if each[0] not in names)
        return dataclasses.replace(self, _origins=tuple(unstated), _flags=flags)

    def stated(self) -> Self:
        """The same values as if the user had typed them: none is borrowed, fitted or flagged."""
        return dataclasses.replace(self, _origins=(), _flags=())

    def flagged(self, flags: Mapping[str, str]) -> Self:
        """The same values, which no solver takes until they are `confirmed` or replaced.

        Args:
            flags: What is doubtful about some estimates, by name.

        Returns:
            The flagged copy, in which those parameters count as fitted.
        """
        every = tuple({**self.flags, **flags}.items())
        return dataclasses.replace(self.marked(FITTED, *flags), _flags=every)

    def confirmed(self) -> Self:
        """The same values, to be used in spite of the flags of the estimate that gave them."""
        return dataclasses.replace(self, _flags=())

    @classmethod
    def require_one(cls, params: object, called: str = "Params") -> Self:
        """Refuse what no solver takes.

        Args:
            params: What a user passed as parameters.
            called: The name of this class in a message.

        Returns:
            The same parameters.

        Raises:
            InputError: If they are of another class, out of range, a batch, or flagged.
        """
        one = super().require_one(params, called)
        lines = [f"  {name} is {flag}" for name, flag in one.flags.items()]
        if lines:
            fix = worded(
                python="params.replace(...). To use them anyway, pass params.confirmed()",
                command="--set NAME=VALUE. To use them anyway, add --set accept_flags=true, or "
                "write accept_flags = true beside the flags in their TOML file",
            )
            start = "These estimates are flagged, so results from them are probably wrong:"
            end = f"Estimate again with stronger instruments, or state other values with {fix}."
            raise InputError("\n".join([start, *lines, end]))
        return one

    def replace(self, **changes: Any) -> Self:
        """A copy with some parameters changed, which then count as stated.

        Args:
            **changes: New values, by name.

        Returns:
            The checked copy.

        Raises:
            InputError: If a name is unknown, or a value is out of range.
        """
        changed = super().replace(**changes)
        if not self._origins:
            return changed
        # The flag of a decay lapses when its spillover is switched off.
        off = [name for name, new in changes.items() if isinstance(new, int | float) and not new]
        idle = [_DECAYS[name] for name in off if _DECAYS.get(name) in self.flags]
        return changed.marked(FITTED, *idle).marked(STATED, *changes)

    @property
    def kappa(self) -> Scalar:
        """The cost of a minute of commuting, as a share of utility."""
        return self.nu / self.epsilon

    @property
    def nontraded_share(self) -> Scalar:
        """The share of spending on both non-traded goods, which is 0 in the main model."""
        return sum(getattr(self, name) for name in self._ranges() if name in OPTIONAL)

    def to_dict(self) -> dict[str, float | bool]:
        """The parameters as plain Python values.

        Returns:
            Each by name, without those that are None.
        """
        return super().to_dict() | {"own_block": self.own_block}

    def check(self) -> None:
        """Refuse known values that are out of range. Traced ones are left to `in_range`.

        Raises:
            InputError: With the parameter's name and its range.
        """
        if not isinstance(self.own_block, bool):
            raise InputError(f"own_block is {self.own_block!r}, but must be true or false.")
        super().check()
        shares = [getattr(self, name) for name in self._ranges() if name in OPTIONAL]
        if is_traced((shares, self.beta)):
            return
        total = sum(map(np.asarray, shares))
        if np.any(total >= np.asarray(self.beta)):
            raise InputError(
                f"The non-traded shares add up to {total}, but are part of beta, which is "
                f"{self.beta}. Leave some spending for the traded good."
            )

    def in_range(self) -> Array:
        """The test of `check`, for use under a trace.

        Returns:
            Whether every parameter is in its range.
        """
        return super().in_range() & (self.nontraded_share < self.beta)

    def _ranges(self) -> dict[str, Range]:
        optional = OPTIONAL | {"substitution": _SUBSTITUTION}
        return RANGES | {n: each for n, each in optional.items() if getattr(self, n) is not None}


def origins_apart(params: Params) -> tuple[Params, Origins]:
    """The bare values, which share their compiled programs, and where they came from."""
    if params.flags:  # which the bare values would lose
        Params.require_one(params)
    origins = tuple(params.origins.items())
    return params.stated() if origins else params, origins
