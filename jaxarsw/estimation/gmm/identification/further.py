"""Further moments, which are the user's own JAX functions of inverted cities."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array

from ....city.params import Params
from ....errors import InputError
from ....numerics.arrays import Vector, as_float64, safe_divide
from ..conditions import Blocks, Condition, Logs, TargetCondition, log_fundamental
from ..sums import Commuting, Sums


class Inverted(NamedTuple):
    """What a function sees of one city. The last three are relative to their means, or 0."""

    ids: pd.Index
    floor_price: Vector
    workers: Vector
    residents: Vector
    log_access: Vector
    log_jobs_nearby: Vector
    log_homes_nearby: Vector
    log_wage: Vector
    log_production_fundamentals: Vector
    log_residential_fundamentals: Vector


@dataclass(frozen=True, eq=False)
class Function:
    """Equal to no other, so that no program outlives the data that the function closes over."""

    name: str
    call: Callable[..., Any]
    ids: pd.Index
    periods: tuple[int, ...]
    positions: tuple[np.ndarray, ...]  # of the blocks, in each period

    def __call__(self, blocks: Sequence[Blocks], sums: Sequence[Sums], params: Params) -> Array:
        seen = [
            jax.tree.map(lambda leaf, at=at: jnp.asarray(leaf)[at], (blocks[period], sums[period]))
            for period, at in zip(self.periods, self.positions, strict=True)
        ]
        has_jobs = jnp.all(jnp.stack([own.workers > 0 for own, _ in seen]), axis=0)
        has_homes = jnp.all(jnp.stack([own.residents > 0 for own, _ in seen]), axis=0)
        cities = [
            Inverted(
                self.ids,
                own.floor_price,
                own.workers,
                own.residents,
                costly.commuting.log_access,
                costly.log_jobs_nearby,
                costly.log_homes_nearby,
                _relative(costly.commuting.log_omega / params.epsilon, has_jobs),
                _relative(log_fundamental("production", Logs.of(own, costly), params), has_jobs),
                _relative(log_fundamental("residential", Logs.of(own, costly), params), has_homes),
            )
            for own, costly in seen
        ]
        return jnp.asarray(self.call(*cities, params), float)

    def count(self, blocks: Sequence[Blocks], params: Params, by_block: bool) -> int:
        """The number of its moments, from a trial on made-up sums that also checks it."""
        made_up: list[Any] = [np.linspace(1, 2, len(each.workers)) for each in blocks]
        sums = [Sums(Commuting(each - 1.5, each, ()), each, each) for each in made_up]
        try:
            values = np.asarray(
                jax.jit(lambda *given: self(*given))(blocks, sums, as_float64(params))
            )
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
            raise InputError(
                f"JAX cannot trace the moment {self.name}: {str(error).splitlines()[0]} Write it "
                "with jax.numpy, and with jnp.where in place of if and of masks."
            ) from error
        rows = (len(self.ids),) * by_block
        if values.shape[:by_block] != rows or values.ndim > by_block + 1 or not values.size:
            needed = f"a number or a row for each of the {len(self.ids):,} blocks in its ids"
            raise InputError(
                f"The moment {self.name} returns the shape {values.shape}, but must return "
                f"{needed if by_block else 'one number, or a vector'}."
            )
        if not np.isfinite(values).all():
            raise InputError(
                f"The moment {self.name} is not finite. Check its data for missing values, and "
                "its logs for blocks without workers or residents."
            )
        return values.size // (len(self.ids) if by_block else 1)


def _relative(logs: Vector, defined: Array) -> Vector:
    logs = jnp.where(defined, logs, 0.0)
    return defined * (logs - safe_divide(logs.sum(), defined.sum()))


class FurtherMean(Condition):
    """An episode's further moments: means over blocks, whose spread gives their variance."""

    function: Function = eqx.field(static=True)

    @property
    def places(self) -> dict[int, Any]:
        return dict(zip(self.function.periods, self.function.positions, strict=True))

    def terms(self, blocks: Sequence[Blocks], sums: Sequence[Sums], params: Params) -> Array:
        values = self.function(blocks, sums, params)
        return self.weight[:, None] * values.reshape(len(self.weight), -1)


class FurtherTarget(TargetCondition):
    """Further moments on facts, whose variance is stated. All blocks share them equally."""

    function: Function = eqx.field(static=True)

    @property
    def places(self) -> dict[int, Any]:
        return {self.period: self.function.positions[0]}

    @property
    def scale(self) -> Any:
        return 100 * self.covariance.diagonal() ** 0.5  # as if it were known to 1% of a value

    def values(self, blocks: Sequence[Blocks], sums: Sequence[Sums], params: Params) -> Vector:
        return self.function(blocks, sums, params).reshape(-1)

    def terms(self, blocks: Sequence[Blocks], sums: Sequence[Sums], params: Params) -> Array:
        return jnp.outer(self.weight, self.values(blocks, sums, params))
