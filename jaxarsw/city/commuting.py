"""The commuting kernel of a baseline that matches observed commuters ("exact hat algebra").

It is exp(-nu tau) times a factor for each pair, 1 - weight + weight * observed / fitted. Observed
and fitted commuters have the same sums, so the fitted model's omega and access hold for any weight.
"""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from ..numerics.arrays import Numeric, Scalar, Vector, as_float64, masked_exp
from ..numerics.compiling.programs import program
from ..numerics.kernels.costs import Costs
from ..numerics.kernels.exponential import Form, differentiable_entries
from ..numerics.kernels.multipliers import Kernel, Multiplier
from .minutes import whole_matrix
from .padding import Padding
from .pairs import Pairs
from .wages import REACH


class PairFactors(eqx.Module):
    """What draws people to a pair of home and workplace, beyond the two ends and the time."""

    weight: Array  # of the observed commuters
    ratios: Pairs  # observed over fitted commuters

    def at(self, rows: Numeric, columns: Numeric) -> Array:
        return self._mix(self.ratios.at(rows, columns))

    def rows(self, homes: Array) -> Array:
        return self._mix(self.ratios.of_homes(homes))

    def with_ratios(self, values: Array) -> "PairFactors":
        return PairFactors(self.weight, self.ratios.with_values(values))

    def matrix(self) -> Array:
        return self._mix(whole_matrix(self.ratios))

    def _mix(self, ratios: Array) -> Array:
        return 1 - self.weight + self.weight * ratios


class ObservedPart(eqx.Module):
    """The part of the commuting kernel that observed commuters make, at given travel times."""

    weight: Array
    entries: Pairs


class Mixed(eqx.Module):
    """A commuting kernel, or a cheap stand-in for it, with the observed part mixed in."""

    fitted: Multiplier
    observed: ObservedPart

    def dot(self, vectors: Array) -> Array:
        return self._mix(self.fitted.dot(vectors), self.observed.entries.dot(vectors))

    def tdot(self, vectors: Array) -> Array:
        return self._mix(self.fitted.tdot(vectors), self.observed.entries.tdot(vectors))

    def _mix(self, fitted: Array, observed: Array) -> Array:
        return (1 - self.observed.weight) * fitted + self.observed.weight * observed


def mixed(fitted: Multiplier, observed: ObservedPart | None) -> Multiplier:
    return fitted if observed is None else Mixed(fitted, observed)


def observed_part(
    factors: PairFactors | None, travel_time: Costs, nu: Scalar, power: int = 0
) -> ObservedPart | None:
    """With a `power`, each entry is also multiplied by its travel time to that power."""
    if factors is None:
        return None
    given = {"factors": factors, "travel_time": travel_time, "nu": as_float64(nu)}
    padding = Padding.of(travel_time, given)
    return padding.trimmed(_observed_part(**padding.blocks(given), power=power), factors.ratios)


@program(static_argnames="power")
def _observed_part(factors: PairFactors, travel_time: Costs, nu: Array, power: int) -> ObservedPart:
    ratios = factors.ratios
    decay = differentiable_entries(ratios.minutes(travel_time), nu, Form(power), jnp.asarray(False))
    return ObservedPart(factors.weight, ratios.with_values(ratios.values * decay))


def commuting_kernel(
    factors: PairFactors | None, travel_time: Costs, nu: Scalar, power: int = 0
) -> Multiplier:
    """The exact kernel of a city with these pair factors, if any."""
    fitted = Kernel(travel_time, jnp.asarray(nu), Form(power))
    return mixed(fitted, observed_part(factors, travel_time, nu, power))


def out_of_reach(flows: Pairs, minutes: Array, nu: Scalar) -> Array:
    """Which pairs have commuters, although the fitted model can give them none."""
    return (flows.values > 0) & ~(minutes < REACH / nu)


def observed_over_fitted(
    flows: Pairs, minutes: Array, nu: Scalar, log_appeal: Vector, log_omega: Vector
) -> Array:
    """The ratio for each pair of `flows`, whose travel times are `minutes`."""
    in_reach = minutes < REACH / nu
    log_ends = flows.at_homes(log_appeal) + flows.at_workplaces(log_omega)
    inverse = masked_exp(nu * jnp.where(in_reach, minutes, 0) - log_ends, in_reach)
    return flows.values * inverse
