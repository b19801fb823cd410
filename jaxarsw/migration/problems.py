"""The flows that given costs imply, once the inner loops have matched the observed totals."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ..errors import InputError, notice
from ..numerics.arrays import Vector, as_float64
from ..numerics.compiling.programs import program
from ..numerics.scaling import Margins, Scaled, scale
from .accounts import accounts_of
from .country import Country
from .equations import with_world
from .params import SERVICES, SKILLS, Params


class TradeProblem(NamedTuple):
    terms: Array
    membership: Array
    output: Array
    spending: Array
    foreign_trade: Vector
    theta: Array
    port: Array

    @classmethod
    def of(cls, country: Country, params: Params) -> "TradeProblem":
        books = accounts_of(country)
        totals = (books.output[:SERVICES], books.spending[:SERVICES], books.foreign_trade)
        given = (np.stack(list(country.terms.values())), country.membership, *totals, params.theta)
        return cls._make([*as_float64(given), country.port])

    def scaled(self, coefficients: Vector) -> Scaled:
        """Each sector's technologies match output, and its border cost matches openness."""
        domestic = jnp.exp(-self.theta * jnp.tensordot(coefficients, self.terms, 1))
        inside, border = with_world(domestic, domestic[jnp.arange(len(domestic)), self.port])
        totals = (self.output, self.spending, self.foreign_trade)
        return lax.map(lambda x: scale(Margins(inside, x[0], x[1], border, x[2])), totals)

    def predict(self, coefficients: Vector) -> Vector:
        """Trade between provinces, then each region's exports, then its imports."""
        flows = self.scaled(coefficients).flows.sum(axis=0)
        provinces = self.membership.T @ flows[:-1, :-1] @ self.membership
        return jnp.concatenate([provinces.ravel(), flows[:-1, -1], flows[-1, :-1]])


class MigrationProblem(NamedTuple):
    terms: Array
    membership: Array
    workers: Vector
    origin: Vector
    epsilon: Array

    @classmethod
    def of(cls, country: Country, params: Params, skill: str) -> "MigrationProblem":
        if skill not in SKILLS:
            raise InputError(f"skill is {skill!r}, but must be 'low' or 'high'.")
        workers = country.column(f"workers_{skill}")
        origin = country.column(f"origin_{skill}", "zero or positive")
        if not 0.8 < (ratio := workers.sum() / origin.sum()) < 1.25:
            raise InputError(
                f"workers_{skill} adds up to {ratio:.3g} times origin_{skill}. Both count the same "
                "people, where they work and where they come from."
            )
        if abs(ratio - 1) > 1e-6:
            notice(f"origin_{skill} is multiplied by {ratio:.6g}, to add up to workers_{skill}.")
        terms, epsilon = np.stack(list(country.terms.values())), params.epsilon[SKILLS.index(skill)]
        return cls._make(as_float64((terms, country.membership, workers, origin * ratio, epsilon)))

    def scaled(self, coefficients: Vector) -> Scaled:
        """Each region's real wage, with amenities, matches its workers."""
        kernel = jnp.exp(-self.epsilon * jnp.tensordot(coefficients, self.terms, 1))
        return scale(Margins(kernel.T, self.workers, self.origin))

    def predict(self, coefficients: Vector) -> Vector:
        """From each province to each region."""
        return (self.scaled(coefficients).flows @ self.membership).T.ravel()


Problem = TradeProblem | MigrationProblem


@program(quick=0)
def scaled_at(problem: Problem, coefficients: Vector) -> Scaled:
    return problem.scaled(coefficients)


@program(quick=0)
def log_predictions(problem: Problem, used: Array, coefficients: Vector) -> tuple[Vector, Array]:
    """With their Jacobian, which is implicit through the inner loops."""

    def logs(at: Vector) -> tuple[Vector, Vector]:
        return (values := jnp.log(problem.predict(at)[used])), values

    return jax.jacfwd(logs, has_aux=True)(coefficients)[::-1]
