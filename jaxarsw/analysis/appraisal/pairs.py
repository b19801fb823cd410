"""Commuters and the value of a minute for every pair of blocks, from one reverse pass.

Travel times act only through products with the three kernels. So the derivative of welfare by the
whole matrix is each kernel times a few outer products, and any rows of it can be made on demand.
"""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...city.economy import SPILLOVER_KERNELS, Economy
from ...city.padding import Padding
from ...city.parts.core import welfare_of
from ...city.results import Counterfactual
from ...errors import ConvergenceError
from ...numerics.arrays import Vector, as_float64, safe_divide, total
from ...numerics.compiling.programs import program
from ...numerics.kernels.costs import take_rows
from ...numerics.kernels.exponential import diagonal_of, quick_entries
from ...numerics.roots import outputs_at_root
from ...numerics.unknowns import Unknowns
from ...progress import waiting
from ...transport.network import strips
from ..outcomes import all_finite
from ..time_slopes import Products, Tapped, TimeKernel, time_kernels, zero_offsets

_CELLS = 2**19  # in a strip. Larger ones take fresh memory each time, which is slow to touch.


class PairValues(NamedTuple):
    kernels: list[TimeKernel]
    people: dict[int, tuple[Vector, Vector]]  # by the kernel of each type: residents and omega
    terms: dict[int, list[tuple[Vector, Vector]]]  # by kernel, on homes and on workplaces

    @classmethod
    def at(cls, new: Counterfactual, economy: Economy) -> "PairValues":
        """`economy` is the one that `new` solves. Values are of its welfare ratio."""
        minutes, welfare = economy.travel.minutes, welfare_of(new)
        given = Padding.of(minutes, economy).blocks((economy, economy.unknowns_at(new)))
        with waiting("Valuing a minute on every trip"):
            found = _reverse(*as_float64(given))
            adjoints, vectors = jax.tree.map(lambda x: np.asarray(x)[..., : new.size], found)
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
                if kernel not in SPILLOVER_KERNELS or pair[0].any():  # it may be switched off
                    terms.setdefault(kernel, []).append(pair[::-1] if transposed else pair)
        people = {}
        for at, group in enumerate(new.groups()):
            kernel = at and at + 2
            # The first vector that a type's kernel multiplies is omega, for access to jobs.
            first = min(key for key in vectors if key[1] == kernel)
            people[kernel] = group.residents, np.atleast_2d(vectors[first])[0]
        return cls(time_kernels(economy, new), *as_float64((people, terms)))

    def strips(self) -> Iterator[tuple[slice, np.ndarray]]:
        """For each run of homes, two layers: commuters, and the value of a minute.

        JAX makes the next while the caller works on this one.
        """
        size = len(self.people[0][0])
        made = ((rows, _rows(self, np.arange(size)[rows])) for rows in strips(size, size, _CELLS))
        last = next(made)
        for following in made:
            yield last[0], np.asarray(last[1])
            last = following
        yield last[0], np.asarray(last[1])


@program
def _reverse(economy: Economy, root: Unknowns) -> tuple[Products, Products]:
    conditions, kernels = economy.system()

    def log_welfare(offsets: Products) -> tuple[Array, Products]:
        city, vectors = outputs_at_root(Tapped(conditions, offsets), kernels, root)
        welfare = jnp.where(economy.closure.is_open, city["population"], city["utility"])
        return jnp.log(welfare), vectors

    return jax.grad(log_welfare, has_aux=True)(zero_offsets(economy, root))


@program
def _rows(pairs: PairValues, homes: Array) -> Array:
    matrices = {each.kernel.source: each.kernel.costs for each in pairs.kernels}
    costs = {source: take_rows(matrix, homes).astype(float) for source, matrix in matrices.items()}
    commuters, values = [], []
    for at, terms in pairs.terms.items():
        kernel, factors, days = pairs.kernels[at]
        own = costs[kernel.source]
        decay = quick_entries(own, kernel.rate, kernel.form, diagonal_of(own, homes))
        if factors is not None:
            decay *= factors.rows(homes)
        weights = total(left[homes, None] * right for left, right in terms)
        values.append(kernel.rate * decay * weights * (1 if days is None else days))
        if at in pairs.people:
            residents, omega = pairs.people[at]
            commuters.append(safe_divide(residents[homes], decay @ omega)[:, None] * decay * omega)
    return jnp.stack([total(commuters), total(values)])
