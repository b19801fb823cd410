"""The wages that send the observed residents to the observed jobs (supplement A.3.1.1)."""

from collections.abc import Sequence
from operator import itemgetter
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..numerics.anderson import Anderson
from ..numerics.arrays import Matrix, Scalar, Vector, safe_divide, safe_log, scaled_exp
from ..numerics.kernels.anchors import Equations
from ..numerics.kernels.components import connected_parts
from ..numerics.kernels.multipliers import Kernel, Multiplier
from ..numerics.kernels.neighbourhoods import Neighbourhoods
from ..numerics.kernels.sketch import sketches_of
from ..numerics.roots import Root, find_root
from .equations import labour_supply

# Past this exponent, exp(-nu * minutes) is too small for a 64-bit float to carry commuters.
REACH = 600.0


class CommutingMarket(eqx.Module):
    """Commuting market clearing, as a drift in log omega. It depends on nu alone."""

    workers: Vector  # rescaled to the residents of their own part of the city
    residents: Vector
    part: Array  # of each workplace

    def __call__(self, log_omega: Vector, kernels: Sequence[Multiplier]) -> tuple[Vector, Vector]:
        (commuting,) = kernels
        has_jobs = self.workers > 0
        omega, log_scale = scaled_exp(log_omega, has_jobs)
        access = commuting.dot(omega)
        supply = labour_supply(commuting, omega, safe_divide(self.residents, access))
        return self.shortage(supply, log_omega), safe_log(access) + log_scale

    def shortage(self, supply: Vector, log_omega: Vector) -> Vector:
        has_jobs = self.workers > 0
        gap = safe_log(self.workers) - jnp.log(jnp.where(has_jobs, supply, 1.0))
        # Only relative wages are identified, so each part's geometric mean is pulled to 1.
        return jnp.where(has_jobs, gap - self._part_mean(log_omega), -log_omega)

    def _part_mean(self, value: Vector) -> Vector:
        sums = _part_totals(jnp.stack([value, jnp.ones_like(value)], axis=1), self.part)
        return sums[self.part, 0] / sums[self.part, 1]

    def first_guess(self) -> Vector:
        log_workers = safe_log(self.workers)
        return log_workers - self._part_mean(log_workers)


def _part_totals(values: Array, part: Array) -> Array:
    return jax.ops.segment_sum(values, part, len(part) + 1)


class Wages(NamedTuple):
    log_omega: Vector  # epsilon times the log wage, and 0 without jobs
    log_access: Vector
    workers: Vector
    part: Array
    stranded: Array  # blocks whose residents reach no job, or whose jobs reach no resident
    root: Root


def commuting_market(
    workers: Vector, residents: Vector, commuting: Kernel
) -> tuple[CommutingMarket, Array]:
    """Balance the totals in each connected part, and find the blocks cut off from any."""
    costs, rate = lax.stop_gradient((commuting.costs, commuting.rate))
    hubs = (jnp.argmax(residents), jnp.argmax(workers))
    home, work = connected_parts(costs, REACH / rate, residents > 0, workers > 0, hubs)
    factor = safe_divide(_part_totals(residents, home), _part_totals(workers, work))
    count = len(workers)
    stranded = ((residents > 0) & (home == count)) | ((workers > 0) & (factor[work] == 0))
    return CommutingMarket(workers * factor[work], residents, work), stranded


def solve_wages(
    workers: Vector,
    residents: Vector,
    commuting: Kernel,
    tolerance: Scalar,
    max_steps: Array,
    start: Vector | None = None,
    places: Neighbourhoods | None = None,
) -> Wages:
    """The `places` of the travel times may be found beforehand."""
    market, stranded = commuting_market(workers, residents, commuting)
    start = market.first_guess() if start is None else start
    root = clear_markets(market, [commuting], start, stranded, tolerance, max_steps, places)
    return Wages(root.point, root.outputs, market.workers, market.part, stranded, root)


def solve_wages_together(
    people: Sequence[tuple[Vector, Vector, Scalar]],
    minutes: Matrix,
    tolerance: Scalar,
    max_steps: Array,
    places: Neighbourhoods | None,
) -> list[Wages]:
    """For each type's workers, residents and nu. As a batch, they share each sweep."""

    def solve(workers: Vector, residents: Vector, nu: Array) -> Wages:
        commuting = Kernel(minutes, nu)
        return solve_wages(workers, residents, commuting, tolerance, max_steps, None, places)

    found = jax.vmap(solve)(*map(jnp.array, zip(*people, strict=True)))
    return [jax.tree.map(itemgetter(at), found) for at in range(len(people))]


def wage_solver(damping: float = 1.0, memory: int = 30) -> Anderson:
    """Wages are unique, so it may take long steps by any road."""
    return Anderson(damping, follow_flow=False, memory=memory, stride=30.0, trust=2.0)


def clear_markets(
    markets: Equations,
    kernels: Sequence[Kernel],
    start: Vector,
    stranded: Array,
    tolerance: Scalar,
    max_steps: Array,
    places: Neighbourhoods | None,
    damping: float = 1.0,
) -> Root:
    solver = wage_solver(damping)
    steps = jnp.where(jnp.any(stranded), 0, max_steps)
    root = find_root(
        markets, kernels, start, solver, tolerance, steps, sketches_of(kernels, places)
    )
    return root._replace(converged=root.converged & ~jnp.any(stranded))
