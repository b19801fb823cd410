"""The moments and the GMM objective, as pure functions of the parameters."""

from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array
from numpy.typing import ArrayLike

from ...city.params import Params
from ...numerics.arrays import Vector, as_float64, require_x64
from ...numerics.compiling.programs import program
from .conditions import Conditions
from .episodes import Episode
from .sample import build_sample
from .sums import QUICK, ObservedCity, sums_at
from .targets import Targets


class Moments(eqx.Module):
    """The moments of `estimate`, as a function of the parameters that JAX can differentiate.

    It is a pytree: pass it to a jitted function as an argument.

    Args:
        episodes: The changes that identify spillovers.
        targets: Facts about commuting and wages.
        own_block: Whether a block's own density counts in its spillovers.
        start: The parameters at which instruments are predicted, as the first `start` of
            `estimate`. The default is `Params()`.

    Attributes:
        labels: The name of each moment.
        periods: The data of each distinct city.
        conditions: How the moments follow from those data.

    Raises:
        InputError: If the episodes and targets give no moments, or cannot be used.
    """

    periods: tuple[ObservedCity, ...]
    conditions: Conditions
    labels: tuple[str, ...] = eqx.field(static=True)

    def __init__(
        self,
        episodes: Sequence[Episode],
        targets: Targets | None = None,
        own_block: bool = False,
        *,
        start: Params | None = None,
    ) -> None:
        sample = build_sample(episodes, targets, own_block, start)
        self.periods, self.conditions = sample.periods, jax.device_put(sample.conditions)
        self.labels = tuple(sample.table.index)

    def __call__(self, params: Params) -> Vector:
        """Evaluate the moments.

        Args:
            params: The parameters at which the cities are inverted.

        Returns:
            The moments, in the order of `labels`. They are NaN where the model has no solution.
        """
        require_x64()
        return exact_moments(self.periods, self.conditions, as_float64(params))

    def contributions(self, params: Params) -> Array:
        """Each block's part in each moment.

        Args:
            params: The parameters at which the cities are inverted.

        Returns:
            A matrix with a row for each block and a column for each moment.
        """
        require_x64()
        return _contributions(self.periods, self.conditions, as_float64(params))

    def objective(self, params: Params, weights: ArrayLike | None = None) -> Array:
        """The GMM objective m'Wm, which is equation 71 of the supplement.

        Args:
            params: The parameters at which the cities are inverted.
            weights: The matrix W, such as an estimate's `weights`. The default is the identity.

        Returns:
            One number.
        """
        moments = self(params)
        return moments @ (moments if weights is None else jnp.asarray(weights) @ moments)

    def __repr__(self) -> str:
        return (
            f"Moments: {len(self.labels):,} conditions on {self.conditions.observations:,} blocks"
        )


@program(quick=QUICK)
def _contributions(
    periods: Sequence[ObservedCity], conditions: Conditions, params: Params
) -> Array:
    return conditions.contributions(sums_at(periods, params), params)


@program(quick=QUICK)
def exact_moments(
    periods: Sequence[ObservedCity], conditions: Conditions, params: Params
) -> Vector:
    moments = conditions.moments(sums_at(periods, params), params)
    return jnp.where(params.in_range(), moments, jnp.nan)
