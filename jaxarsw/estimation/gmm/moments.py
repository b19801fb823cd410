"""The moments and the GMM objective, as pure functions of the parameters."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ...city.params import Params
from ...numerics.arrays import Vector, as_float64, require_x64
from .conditions import Conditions
from .inputs import Episode, Targets
from .sample import build_sample
from .sums import Period, Sums, exact_sums


class Moments(eqx.Module):
    """A study's moments. It is a pytree: pass it to a jitted function as an argument."""

    periods: tuple[Period, ...]
    conditions: Conditions
    labels: tuple[str, ...] = eqx.field(static=True)

    def __init__(
        self, episodes: Sequence[Episode], targets: Targets | None = None, own_block: bool = False
    ) -> None:
        sample = build_sample(episodes, targets, own_block)
        self.periods, self.conditions = sample.periods, sample.conditions
        self.labels = tuple(sample.table.index)

    def __call__(self, params: Params) -> Vector:
        """The moments, in the order of `labels`. They are NaN where the model has no solution."""
        require_x64()
        return _moments(self.periods, self.conditions, as_float64(params))

    def contributions(self, params: Params) -> Array:
        """Each block's part in each moment."""
        require_x64()
        return self.conditions.contributions(_sums(self.periods, as_float64(params)), params)

    def objective(self, params: Params, weights: Any = None) -> Array:
        """m'Wm (71), with the identity for W unless `weights` are given."""
        moments = self(params)
        return moments @ (moments if weights is None else weights @ moments)

    def __repr__(self) -> str:
        return (
            f"Moments: {len(self.labels):,} conditions on {self.conditions.observations:,} blocks"
        )


@jax.jit
def _sums(periods: Sequence[Period], params: Params) -> list[Sums]:
    decays = jnp.stack([params.nu, params.delta, params.rho])
    return [exact_sums(period, decays) for period in periods]


@jax.jit
def _moments(periods: Sequence[Period], conditions: Conditions, params: Params) -> Vector:
    moments = conditions.moments(_sums(periods, params), params)
    return jnp.where(params.in_range(), moments, jnp.nan)
