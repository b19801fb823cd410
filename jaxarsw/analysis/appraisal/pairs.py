"""Commuters and the value of a minute for every pair of blocks, from one reverse pass.

Travel times act only through products with the three kernels. So the derivative of welfare by the
whole matrix is each kernel times a few outer products, and any rows of it can be made on demand.
"""

import functools
import operator
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...city.commuting import PairFactors
from ...city.economy import Economy
from ...city.equations import city_kernels
from ...city.padding import Padding
from ...city.params import Params
from ...city.parts.core import welfare_of
from ...city.results import Counterfactual
from ...errors import ConvergenceError
from ...numerics.arrays import Matrix, Vector, as_float64, safe_divide
from ...numerics.compiling.programs import program
from ...numerics.kernels.costs import take_rows
from ...numerics.kernels.exponential import diagonal_of, quick_entries
from ...numerics.roots import outputs_at_root
from ...numerics.unknowns import Unknowns
from ...progress import waiting
from ...transport.network import strips
from ..outcomes import all_finite
from ..time_slopes import Products, Tapped, zero_offsets

_CELLS = 2**19  # in a strip. Larger ones take fresh memory each time, which is slow to touch.


class PairValues(NamedTuple):
    minutes: Matrix
    params: Params
    residents: Vector
    omega: Vector
    factors: PairFactors | None
    terms: dict[int, list[tuple[Vector, Vector]]]  # by kernel, on homes and on workplaces

    @classmethod
    def at(cls, new: Counterfactual, economy: Economy) -> "PairValues":
        """`economy` is the one that `new` solves. Values are of its welfare ratio."""
        minutes, welfare = economy.travel.minutes, welfare_of(new)
        given = Padding.of(minutes, economy).blocks((economy, economy.unknowns_at(new)))
        with waiting("Valuing a minute on every trip"):
            found = _reverse(*as_float64(given))
            adjoints, vectors, omega = jax.tree.map(lambda x: np.asarray(x)[..., : new.size], found)
        if not all_finite((adjoints, vectors)):
            raise ConvergenceError(
                f"The equilibrium was found, but the linear solve for the derivative of {welfare} "
                "did not converge. The city may be at a tipping point, which `stability` would "
                "show. Try weaker spillovers."
            )
        ratio = float(new.ratio(welfare))
        terms: dict[int, list[tuple[Vector, Vector]]] = {}
        for key, vector in vectors.items():
            _, kernel, transposed = key
            for pair in zip(
                np.atleast_2d(ratio * adjoints[key]), np.atleast_2d(vector), strict=True
            ):
                if kernel == 0 or pair[0].any():  # a spillover may be switched off
                    terms.setdefault(kernel, []).append(pair[::-1] if transposed else pair)
        found = as_float64(cls(minutes, new.params, new.residents, omega, None, terms))
        return found._replace(factors=new.pair_factors)

    def strips(self) -> Iterator[tuple[slice, np.ndarray]]:
        """For each run of homes, two layers: commuters, and the value of a minute.

        JAX makes the next while the caller works on this one.
        """
        size = len(self.residents)
        made = ((rows, _rows(self, np.arange(size)[rows])) for rows in strips(size, size, _CELLS))
        last = next(made)
        for following in made:
            yield last[0], np.asarray(last[1])
            last = following
        yield last[0], np.asarray(last[1])


@program
def _reverse(economy: Economy, root: Unknowns) -> tuple[Products, Products, Vector]:
    conditions, kernels = economy.system()

    def log_welfare(offsets: Products) -> tuple[Array, Products]:
        city, vectors = outputs_at_root(Tapped(conditions, offsets), kernels, root)
        welfare = jnp.where(economy.closure.is_open, city["population"], city["utility"])
        return jnp.log(welfare), vectors

    adjoints, vectors = jax.grad(log_welfare, has_aux=True)(zero_offsets(economy, root))
    # The first vector that the conditions multiply is omega, for each home's access to jobs.
    return adjoints, vectors, vectors[min(vectors)][0]


@program
def _rows(pairs: PairValues, homes: Array) -> Array:
    minutes, kernels = take_rows(pairs.minutes, homes), city_kernels(pairs.minutes, pairs.params)
    minutes, own = minutes.astype(float), diagonal_of(minutes, homes)
    decay = {
        at: quick_entries(minutes, kernels[at].rate, kernels[at].form, own) for at in pairs.terms
    }
    if pairs.factors is not None:
        decay[0] *= pairs.factors.rows(homes)
    by_kernel = (
        kernels[at].rate * decay[at] * _total(left[homes, None] * right for left, right in terms)
        for at, terms in pairs.terms.items()
    )
    scale = safe_divide(pairs.residents[homes], decay[0] @ pairs.omega)
    return jnp.stack([scale[:, None] * decay[0] * pairs.omega, _total(by_kernel)])


_total = functools.partial(functools.reduce, operator.add)
