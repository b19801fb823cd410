"""The linear solve behind a derivative of kernel equations.

The system is *lifted*: beside the root, each vector that is multiplied is an unknown, and so is its
product. The transposed system has the same form, with vectors and products in each other's place.
So a large one is solved by the loop that found the root, in either direction.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from ..anderson import Anderson
from ..arrays import Vector, nan_unless, safe_divide
from ..correction import Correction
from ..iterate import Evaluation, iterate
from ..kernels.anchors import Anchor, Anchors, Equations, calibrate, intercept, is_faint, joined
from ..kernels.multipliers import Kernel, Multiplier
from ..kernels.sketch import stand_ins
from .linear import TOLERANCE, refine
from .rules import with_rule

_MOST_STEPS = 3_000
_SKETCH_ERROR = 0.02  # the usual one, until a sweep has measured it


class Lifted(NamedTuple):
    point: Vector
    vectors: list[Array]
    products: list[Array]


# From a move of the root and shifts of the vectors and products (or None), to the changes in all.
Linear = Callable[[Vector, list[Array] | None, list[Array] | None], Lifted]
_Sketched = tuple[Sequence[Multiplier], Array | None]


def linearised(
    equations: Equations, point: PyTree, cheap: Sequence[Multiplier], anchors: Anchors
) -> Linear:
    """The equations' slopes at their anchors, with cheap kernels. Moves are flat vectors."""
    flat, unravel = ravel_pytree(point)

    def shifted(point: Vector, to_vectors: list[Array], to_products: list[Array]) -> Lifted:
        vectors = []

        def answer(turn: int, request: Anchor) -> Array:
            vectors.append(request.vectors + to_vectors[turn])
            computed = anchors[turn].multiply(cheap, vectors[-1]) + to_products[turn]
            # Only the slope costs a product, since the value is known.
            return with_rule(lambda _, __, slope, ___: slope, anchors[turn].product, computed)

        drift, _, left = intercept(equations, unravel(point), len(cheap), answer)
        return Lifted(ravel_pytree(drift)[0], vectors, [each.product for each in left])

    zeros = [jnp.zeros_like(anchor.vectors) for anchor in anchors]
    linear = jax.linearize(shifted, flat, zeros, zeros)[1]
    return lambda move, vectors, products: linear(move, vectors or zeros, products or zeros)


def solve_lifted(
    exact: Callable[[Lifted], Lifted],
    target: Lifted,
    point: PyTree,
    anchors: Anchors,
    equations: Equations,
    kernels: Sequence[Kernel],
    sketched: _Sketched | None,
) -> Lifted:
    """Solve exact(x) = target, or return NaN. The other arguments have no tangents.

    A large system comes `sketched`: with its sketches, and any Jacobians of its blocks.
    """
    system = _System(equations, point, anchors, kernels, False)

    # One vector, since JAX cannot transpose a solve in which some part of the target is a constant.
    flat, unravel = ravel_pytree(target)

    def multiply(vector: Vector) -> Vector:
        return ravel_pytree(exact(unravel(vector)))[0]

    def solve(_: object, vector: Vector) -> Vector:
        return ravel_pytree(_solve(system, sketched, unravel(vector)))[0]

    def solve_transposed(_: object, vector: Vector) -> Vector:
        found = _solve(system._replace(transposed=True), sketched, _swapped(unravel(vector)))
        return ravel_pytree(_swapped(found))[0]

    return unravel(lax.custom_linear_solve(multiply, flat, solve, solve_transposed))


def _swapped(lifted: Lifted) -> Lifted:
    return Lifted(lifted.point, lifted.products, lifted.vectors)


class _System(NamedTuple):
    equations: Equations
    point: PyTree
    anchors: Anchors
    kernels: Sequence[Kernel]
    transposed: bool

    def linear(self, cheap: Sequence[Multiplier], anchors: Anchors) -> Linear:
        forward = linearised(self.equations, self.point, cheap, anchors)
        if not self.transposed:
            return forward
        zeros = [jnp.zeros_like(anchor.vectors) for anchor in anchors]
        backward = jax.linear_transpose(forward, ravel_pytree(self.point)[0], zeros, zeros)
        return lambda move, vectors, products: _swapped(
            Lifted(*backward(Lifted(move, products or zeros, vectors or zeros)))
        )

    def products(self, vectors: Sequence[Array], products: Sequence[Array]) -> Anchors:
        return tuple(
            Anchor(anchor.kernel, anchor.transposed != self.transposed, *both)
            for anchor, *both in zip(self.anchors, vectors, products, strict=True)
        )

    def size(self, changes: Anchors) -> Array:
        """The length of changes in the vectors and products, each relative to its level."""
        levels, changed = jnp.stack(joined(self.anchors)), jnp.stack(joined(changes))
        relative = changed * levels[::-1] if self.transposed else safe_divide(changed, levels)
        return jnp.linalg.norm(relative)


def _solve(system: _System, sketched: _Sketched | None, target: Lifted) -> Lifted:
    # Cotangents can be of any size, and 32 bits hold only those near 1.
    unit = jnp.linalg.norm(target.point) + system.size(system.products(*target[1:]))
    unit = jnp.where(unit == 0, 1.0, unit)
    target = jax.tree.map(lambda leaf: leaf / unit, target)
    if sketched is None:
        linear = system.linear(stand_ins(system.kernels), system.anchors)
        shifts = jax.tree.map(jnp.negative, target[1:])
        rest = target.point - linear(jnp.zeros_like(target.point), *shifts).point
        move = refine(lambda move: linear(move, None, None).point, rest)
        found = linear(move, *shifts)._replace(point=move)
    else:
        found = _solve_large(system, target, *sketched)
    return jax.tree.map(lambda leaf: unit * leaf, found)


def _solve_large(
    system: _System, target: Lifted, sketches: Sequence[Multiplier], slopes: Array | None
) -> Lifted:
    linear = system.linear(sketches, calibrate(system.anchors, sketches))
    add, subtract = partial(jax.tree.map, jnp.add), partial(jax.tree.map, jnp.subtract)
    if system.transposed and slopes is not None:
        slopes = slopes.swapaxes(0, 1)

    def evaluate(move: Vector, anchors: Any) -> Evaluation:
        known, products = [a.vectors for a in anchors], [a.product for a in anchors]
        to_vectors = jax.tree.map(jnp.negative, add(target.vectors, known))
        found = linear(move, to_vectors, subtract(products, target.products))
        taken = system.products(add(found.vectors, known), add(found.products, target.products))
        return Evaluation(found.point - target.point, slopes, found.products, taken)

    still, *zeros = jax.tree.map(jnp.zeros_like, target)
    loose = system.products(*zeros)
    correction = Correction(
        system.kernels,
        loose,
        lambda new, old: system.size(subtract(new, old)),
        lambda _: is_faint(system.anchors),
        first_error=_SKETCH_ERROR,
    )
    blank, limits = Evaluation(still, slopes, zeros[1], loose), (TOLERANCE, _MOST_STEPS)
    solver = Anderson.for_linear_system()
    end = iterate(evaluate, blank, still, solver, limits, correction, norm=jnp.linalg.norm)
    found = Lifted(end.state.point, [each.vectors for each in end.last.products], end.last.outputs)
    return nan_unless(end.converged, found)
