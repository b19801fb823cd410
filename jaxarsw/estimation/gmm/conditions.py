"""The moment conditions (supplement A.5.1, A.5.2), given the sums that cost N x N work."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from types import SimpleNamespace
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array
from numpy.typing import ArrayLike

from ...city import equations
from ...city.data import City
from ...city.padding import rounded_up
from ...city.params import OPTIONAL, Params
from ...city.results import Equilibrium
from ...errors import InputError
from ...numerics.arrays import Numeric, Vector, as_float64, library_for, safe_divide, safe_log
from .controls import Controls
from .sums import Commuting, ObservedCity, Sums

DECAYS = ("nu", "delta", "rho")
SPILLOVERS = {"production": ("lambda_", "delta"), "residential": ("eta", "rho")}
# The fields of a condition that are by member. Added members repeat the last place, and weigh 0.
_PLACES = ("rows", "before", "after", "workplaces", "district", "level")
_AMOUNTS = ("weight", "instruments", "share", "basis")


def log_decays(params: Params) -> Vector:
    rates = [getattr(params, name) for name in DECAYS]
    xp = library_for(*rates)
    return xp.log(xp.maximum(xp.stack(rates), 1e-30))


def require_main_model(params: Params) -> None:
    given = [name for name in OPTIONAL if getattr(params, name) is not None]
    if given:
        raise InputError(f"The moments are those of the main model. Leave out {given[0]}.")


class Blocks(NamedTuple):
    """Data for each block of a period. Leaving out the travel times keeps batches small."""

    floor_price: Vector
    workers: Vector
    residents: Vector

    @classmethod
    def of(cls, period: ObservedCity | City | Equilibrium) -> "Blocks":
        return cls(period.floor_price, period.workers, period.residents)


class Logs(NamedTuple):
    """All that the logs of fundamentals are linear in."""

    floor_price: Vector
    residents: Vector
    sums: Sums

    @classmethod
    def of(cls, blocks: Blocks, sums: Sums) -> "Logs":
        return cls(safe_log(blocks.floor_price), safe_log(blocks.residents), sums)


def log_fundamental(side: str, logs: Logs, params: Params | SimpleNamespace) -> Vector:
    """log a (62) or log b (63), up to a constant."""
    log_price, log_residents, sums = logs
    if side == "production":
        log_wage = sums.commuting.log_omega / params.epsilon
        log_productivity = equations.log_unit_cost(log_wage, log_price, params.alpha)
        return log_productivity - params.lambda_ * sums.log_jobs_nearby
    log_appeal = log_residents - sums.commuting.log_access
    log_prices = equations.log_cost_of_living(log_price, params.beta)
    log_amenity = equations.log_revealed_amenity(log_appeal, log_prices, params.epsilon)
    return log_amenity - params.eta * sums.log_homes_nearby


class Condition(eqx.Module):
    """Some moments, each a sum of terms over the same blocks, which are its members."""

    moment: Numeric  # their places among all the moments of a study
    rows: Numeric  # each member's place among all observations
    weight: Numeric  # one over the number of members

    @property
    def size(self) -> int:
        """The number of moments."""
        return len(np.unique(self.moment))

    @property
    def independent(self) -> int:
        """The number of moments that do not follow from the others."""
        return self.size

    @property
    def places(self) -> dict[int, Numeric]:
        """By period, the positions of the blocks whose spillovers it needs."""
        return {}

    def terms(self, blocks: Sequence[Blocks], sums: Sequence[Sums], params: Params) -> Numeric:
        """Members by moments."""
        raise NotImplementedError

    def values(self, blocks: Sequence[Blocks], sums: Sequence[Sums], params: Params) -> Numeric:
        return self.terms(blocks, sums, params).sum(axis=0)

    def among(self, values: Numeric, size: int) -> Array:
        """Its moments, on the first axis, in their places among all the `size` of a study."""
        return jnp.zeros((size, *values.shape[1:])).at[self.moment].add(values)

    def padded(self, members: int) -> Self:
        def pad(path: jax.tree_util.KeyPath, leaf: np.ndarray) -> np.ndarray:
            if path[-1].name not in (*_PLACES, *_AMOUNTS):
                return leaf
            added = [(0, members - len(leaf))] + [(0, 0)] * (leaf.ndim - 1)
            return np.pad(leaf, added, "edge") if path[-1].name in _PLACES else np.pad(leaf, added)

        return jax.tree.map_with_path(pad, self)


class EpisodeCondition(Condition):
    """Changes in one fundamental are unrelated to the instruments, such as cells (66, 67)."""

    before: Numeric  # each member's position in the earlier period
    after: Numeric
    instruments: Numeric  # members by moments, weighted, and with the controls partialled out
    controls: Controls
    rank: Numeric  # of the instruments
    episode: Numeric  # its number, from 0
    periods: tuple[int, int] = eqx.field(static=True)
    side: str = eqx.field(static=True)

    @property
    def independent(self) -> int:
        return int(self.rank)

    @property
    def places(self) -> dict[int, Numeric]:
        if self.periods[0] == self.periods[1]:
            return {self.periods[0]: np.union1d(self.before, self.after)}
        return dict(zip(self.periods, (self.before, self.after), strict=True))

    def padded(self, members: int) -> Self:
        """Its moments too, with added ones that are zero."""
        longer = super().padded(members)
        added = (0, rounded_up(len(self.moment)) - len(self.moment))
        instruments = np.pad(longer.instruments, ((0, 0), added))
        return replace(longer, moment=np.pad(self.moment, added, "edge"), instruments=instruments)

    def residuals(self, blocks: Sequence[Blocks], sums: Sequence[Sums], params: Params) -> Vector:
        logs = (Logs.of(blocks[period], sums[period]) for period in self.periods)
        return self.demeaned_change(*(log_fundamental(self.side, each, params) for each in logs))

    def demeaned_change(self, old: Array, new: Array) -> Array:
        """Double differences (64, 65), less what the controls and fixed effects explain."""
        return self.controls.partialled(new[self.after] - old[self.before])

    def values(self, blocks: Sequence[Blocks], sums: Sequence[Sums], params: Params) -> Numeric:
        return self.residuals(blocks, sums, params) @ self.instruments

    def terms(self, blocks: Sequence[Blocks], sums: Sequence[Sums], params: Params) -> Numeric:
        return self.residuals(blocks, sums, params)[:, None] * self.instruments


class TargetCondition(Condition):
    """The model meets facts that were measured apart from the blocks. Members are workplaces."""

    target: Numeric  # one for each moment
    covariance: Numeric  # of the targets' sampling errors
    stated: Numeric  # whether the user gave that covariance
    workplaces: Numeric
    period: int = eqx.field(static=True)
    name: str = eqx.field(static=True)

    @property
    def scale(self) -> Numeric:
        """For each moment, the size against which a gap is large or small."""
        return self.target

    def log_wage(self, sums: Sequence[Sums], params: Params) -> Vector:
        return sums[self.period].commuting.log_omega[self.workplaces] / params.epsilon


class CommuteShares(TargetCondition):
    """The share of commutes under a threshold (68), or in each of several bands of time."""

    def terms(self, blocks: Sequence[Blocks], sums: Sequence[Sums], params: Params) -> Numeric:
        shares = self.in_bands(sums[self.period].commuting.short_shares)
        return self.jobs(blocks)[:, None] * (self.target - shares.T)

    def in_bands(self, short_shares: Sequence[Array]) -> Array:
        """From the shares under each threshold, those between them. Workplaces are last."""
        return jnp.diff(jnp.stack(short_shares)[..., self.workplaces], axis=0, prepend=0.0)

    def jobs(self, blocks: Sequence[Blocks]) -> Numeric:
        """Each workplace's share of all jobs."""
        workers = self.weight * blocks[self.period].workers[self.workplaces]
        return workers / workers.sum()


class WageVariance(TargetCondition):
    """The variance of log wages over workplaces (69)."""

    def terms(self, blocks: Sequence[Blocks], sums: Sequence[Sums], params: Params) -> Numeric:
        return (self.weight * (self.log_wage(sums, params) ** 2 - self.target))[:, None]


class Conditions(eqx.Module):
    """All the conditions of a study, stacked. An observation is a block, in every period."""

    groups: tuple[Condition, ...]
    blocks: tuple[Blocks, ...]
    observations: int = eqx.field(static=True)
    size: int = eqx.field(static=True)  # the number of moments

    @property
    def targets(self) -> list[TargetCondition]:
        return [group for group in self.groups if isinstance(group, TargetCondition)]

    def moments(self, sums: Sequence[Sums], params: Params) -> Vector:
        require_main_model(params)
        parts = [g.among(g.values(self.blocks, sums, params), self.size) for g in self.groups]
        return sum(parts[1:], parts[0])

    def contributions(self, sums: Sequence[Sums], params: Params) -> Array:
        """Observations by moments. Its columns add up to the moments."""
        matrix = jnp.zeros((self.observations, self.size))
        for group in self.groups:
            terms = group.among(group.terms(self.blocks, sums, params).T, self.size)
            matrix = matrix.at[group.rows].add(terms.T)
        return matrix


class _ByDistrict(TargetCondition):
    district: Numeric  # of each workplace
    members: Numeric  # the number of workplaces in each district

    def log_means(
        self, blocks: Sequence[Blocks], sums: Sequence[Sums], params: Params
    ) -> tuple[Vector, Vector, Vector]:
        """Districts' relative log mean wages; each workplace's share of their jobs, and of pay."""
        jobs = self.weight * blocks[self.period].workers[self.workplaces]
        pay = jobs * jnp.exp(self.log_wage(sums, params))
        all_jobs = jax.ops.segment_sum(jobs, self.district, len(self.members))
        all_pay = jax.ops.segment_sum(pay, self.district, len(self.members))
        logs = jnp.log(all_pay / all_jobs)
        return logs - logs.mean(), jobs / all_jobs[self.district], pay / all_pay[self.district]


class DistrictVariance(_ByDistrict):
    """The model meets the variance of the districts' log mean wages."""

    def terms(self, blocks: Sequence[Blocks], sums: Sequence[Sums], params: Params) -> Numeric:
        logs, jobs, _ = self.log_means(blocks, sums, params)
        return (jobs * (logs**2 - self.target)[self.district] / len(logs))[:, None]


class DistrictWages(_ByDistrict):
    """The model meets each district's log mean wage, less the mean of those logs."""

    @property
    def independent(self) -> int:
        return self.size - 1

    @property
    def scale(self) -> Numeric:
        return np.ones(len(self.moment))

    def values(self, blocks: Sequence[Blocks], sums: Sequence[Sums], params: Params) -> Numeric:
        return self.log_means(blocks, sums, params)[0] - self.target

    def terms(self, blocks: Sequence[Blocks], sums: Sequence[Sums], params: Params) -> Numeric:
        logs, jobs, pay = self.log_means(blocks, sums, params)
        own = pay - jobs + jobs * (logs - self.target)[self.district]
        terms = own[:, None] * jax.nn.one_hot(self.district, len(logs))
        return terms - terms.mean(axis=1, keepdims=True)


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
    call: Callable[..., ArrayLike]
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
            values = np.asarray(jax.jit(self.__call__)(blocks, sums, as_float64(params)))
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
    def places(self) -> dict[int, Numeric]:
        return dict(zip(self.function.periods, self.function.positions, strict=True))

    def padded(self, members: int) -> Self:
        return self  # the user's function sees the true sample

    def terms(self, blocks: Sequence[Blocks], sums: Sequence[Sums], params: Params) -> Numeric:
        values = self.function(blocks, sums, params)
        return self.weight[:, None] * values.reshape(len(self.weight), -1)


class FurtherTarget(TargetCondition):
    """Further moments on facts, whose variance is stated. All blocks share them equally."""

    function: Function = eqx.field(static=True)

    @property
    def places(self) -> dict[int, Numeric]:
        return {self.period: self.function.positions[0]}

    @property
    def scale(self) -> Numeric:
        return 100 * self.covariance.diagonal() ** 0.5  # as if it were known to 1% of a value

    def values(self, blocks: Sequence[Blocks], sums: Sequence[Sums], params: Params) -> Numeric:
        return self.function(blocks, sums, params).reshape(-1)

    def terms(self, blocks: Sequence[Blocks], sums: Sequence[Sums], params: Params) -> Numeric:
        return self.weight[:, None] * self.values(blocks, sums, params)
