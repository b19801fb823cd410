"""The linear solve behind a derivative of kernel equations, in as few sweeps as it can be.

The system is *lifted*: beside the root, each vector that is multiplied is an unknown, and so is its
product. GMRES solves it with cheap kernels, one sweep over the costs corrects all the products at
once, and so on until the true residual is small. The transposed system has the same form, with
vectors and products in each other's place.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from ..arrays import Vector, nan_unless, safe_divide
from ..batches import any_member
from ..gmres import gmres
from ..kernels import ladder
from ..kernels.anchors import Anchor, Anchors, Equations, calibrate, intercept
from ..kernels.multipliers import Kernel, Multiplier
from .linear import TOLERANCE, refine
from .rules import with_rule

_ROUNDS = 40
# What GMRES leaves of the residual before the next sweep, and its most steps.
_SKETCHED, _STORED = (0.02, 95), (1e-5, 95)
# The errors of a product in 32 bits and of a sketch, as means over many rows.
_ROUNDING, _SKETCH_ERROR = 3e-6, 0.1


class Lifted(NamedTuple):
    point: Vector
    vectors: list[Array]
    products: list[Array]


# From a move of the root and shifts of the vectors and products (or None), to the changes in all.
Linear = Callable[[Vector, Any, Any], Lifted]


def linearised(
    equations: Equations, point: Vector, cheap: Sequence[Multiplier], anchors: Anchors
) -> Linear:
    """The equations' slopes at their anchors, with cheap kernels."""

    def shifted(point: Vector, to_vectors: Any, to_products: Any) -> Lifted:
        vectors = []

        def answer(turn: int, request: Anchor) -> Array:
            vectors.append(request.vectors + to_vectors[turn])
            computed = anchors[turn].multiply(cheap, vectors[-1]) + to_products[turn]
            # Only the slope costs a product, since the value is known.
            return with_rule(lambda _, __, slope, ___: slope, anchors[turn].product, computed)

        drift, _, left = intercept(equations, point, len(cheap), answer)
        return Lifted(drift, vectors, [each.product for each in left])

    zeros = [jnp.zeros_like(anchor.vectors) for anchor in anchors]
    linear = jax.linearize(shifted, point, zeros, zeros)[1]
    return lambda move, vectors, products: linear(move, vectors or zeros, products or zeros)


def solve_lifted(
    exact: Callable[[Lifted], Lifted],
    target: Lifted,
    point: Vector,
    anchors: Anchors,
    equations: Equations,
    kernels: Sequence[Kernel],
    sketches: Sequence[Multiplier] | None,
) -> Lifted:
    """Solve exact(x) = target, or return NaN. The other arguments have no tangents."""
    system = _System(equations, point, anchors, kernels, False)

    # One vector, since JAX cannot transpose a solve in which some part of the target is a constant.
    flat, unravel = ravel_pytree(target)

    def multiply(vector: Vector) -> Vector:
        return ravel_pytree(exact(unravel(vector)))[0]

    def solve(_: Any, vector: Vector) -> Vector:
        return ravel_pytree(_solve(system, sketches, unravel(vector)))[0]

    def solve_transposed(_: Any, vector: Vector) -> Vector:
        found = _solve(system._replace(transposed=True), sketches, _swapped(unravel(vector)))
        return ravel_pytree(_swapped(found))[0]

    return unravel(lax.custom_linear_solve(multiply, flat, solve, solve_transposed))


def _swapped(lifted: Lifted) -> Lifted:
    return Lifted(lifted.point, lifted.products, lifted.vectors)


class _System(NamedTuple):
    equations: Equations
    point: Vector
    anchors: Anchors
    kernels: Sequence[Kernel]
    transposed: bool

    def linear(self, cheap: Sequence[Multiplier], anchors: Anchors) -> Linear:
        forward = linearised(self.equations, self.point, cheap, anchors)
        if not self.transposed:
            return forward
        zeros = [jnp.zeros_like(anchor.vectors) for anchor in anchors]
        backward = jax.linear_transpose(forward, self.point, zeros, zeros)
        return lambda move, vectors, products: _swapped(
            Lifted(*backward(Lifted(move, products or zeros, vectors or zeros)))
        )

    def requests(self, vectors: Sequence[Array]) -> Anchors:
        return tuple(
            Anchor(anchor.kernel, anchor.transposed != self.transposed, each, each)
            for anchor, each in zip(self.anchors, vectors, strict=True)
        )

    def size(self, vectors: Sequence[Array]) -> Array:
        """The length of changes in the vectors, each taken relative to its level."""
        parts = [
            each * anchor.product if self.transposed else safe_divide(each, anchor.vectors)
            for anchor, each in zip(self.anchors, vectors, strict=True)
        ]
        return jnp.sqrt(sum(jnp.sum(part**2) for part in parts))


class _Round(NamedTuple):
    found: Lifted
    residual: Vector
    exact: Anchors  # of the latest 64-bit sweep
    error: Array  # relative to `scale`
    previous: Array
    scale: Array
    rounds: Array


def _solve(system: _System, sketches: Sequence[Multiplier] | None, target: Lifted) -> Lifted:
    # Cotangents can be of any size, and 32 bits hold only those near 1.
    unit = jnp.linalg.norm(target.point) + system.size(target.vectors)
    unit = jnp.where(unit == 0, 1.0, unit)
    target = jax.tree.map(lambda leaf: leaf / unit, target)
    if ladder.is_small(system.kernels):
        linear = system.linear(ladder.stored(system.kernels), system.anchors)
        shifts = jax.tree.map(jnp.negative, target[1:])
        rest = target.point - linear(jnp.zeros_like(target.point), *shifts).point
        move = refine(lambda move: linear(move, None, None).point, rest)
        found = linear(move, *shifts)._replace(point=move)
    else:
        found = _solve_large(system, sketches, target)
    return jax.tree.map(lambda leaf: unit * leaf, found)


def _solve_large(system: _System, sketches: Sequence[Multiplier] | None, target: Lifted) -> Lifted:
    def on_stored(start: _Round | None) -> _Round:
        linear = system.linear(ladder.stored(system.kernels), system.anchors)
        return _rounds(system, linear, False, target, start)

    if sketches is None:
        end = on_stored(None)
    else:
        linear = system.linear(sketches, calibrate(system.anchors, sketches))
        end = _rounds(system, linear, True, target, None)
        # In a branch, the stored kernels take no memory until they are needed.
        end = lax.cond(any_member(end.error > TOLERANCE), on_stored, lambda same: same, end)
    return nan_unless(end.error <= TOLERANCE, end.found)


def _rounds(
    system: _System, linear: Linear, sketched: bool, target: Lifted, start: _Round | None
) -> _Round:
    """Iterative refinement, for as long as it gains."""
    reduction, most_steps = _SKETCHED if sketched else _STORED
    still, infinity = jnp.zeros_like(target.point), jnp.asarray(jnp.inf, float)
    add = partial(jax.tree.map, jnp.add)
    if start is None:
        first = linear(still, *jax.tree.map(jnp.negative, target[1:]))
        residual, exact = target.point - first.point, jax.tree.map(jnp.zeros_like, first.vectors)
        scale, one = jnp.linalg.norm(residual), jnp.ones(())
        found = first._replace(point=still)
        start = _Round(found, residual, system.requests(exact), one, one, scale, jnp.zeros((), int))

    def gains(last: _Round) -> Array:
        # Poor sketches give way to the stored kernels.
        bar = 0.5 ** (last.rounds - 3.0) if sketched else 0.99 * last.previous
        is_falling = (last.rounds < 3) | (last.error < bar)
        return (last.error > TOLERANCE) & is_falling & (last.rounds < _ROUNDS)

    def round_(last: _Round) -> _Round:
        enough = jnp.maximum(
            reduction, 0.2 * TOLERANCE * last.scale / jnp.linalg.norm(last.residual)
        )
        move = gmres(lambda move: linear(move, None, None).point, last.residual, enough, most_steps)
        change = linear(move, None, None)
        found = add(last.found, change._replace(point=move))

        def rounding(exact: Anchors) -> Array:
            moved = [new - old.vectors for new, old in zip(found.vectors, exact, strict=True)]
            return _ROUNDING * system.size(moved)

        foreseen = jnp.maximum(enough * last.error, TOLERANCE / 2) * last.scale
        in_full = ladder.is_faint(system.anchors) | ~(rounding(last.exact) <= foreseen)
        requests = system.requests(found.vectors)
        if sketched:
            true, exact = ladder.sharpen(
                system.kernels, requests, last.exact, in_full & gains(last)
            )
        else:
            true = exact = ladder.swept_anchors(system.kernels, requests)
        parts = zip(true, target.products, found.products, strict=True)
        mended = linear(still, None, [new.product - wanted - old for new, wanted, old in parts])
        residual = last.residual - change.point - mended.point
        # Later vectors rest on earlier products, so they have moved a little since the sweep.
        moved = system.size(mended.vectors) * (_SKETCH_ERROR if sketched else _ROUNDING)
        length = jnp.linalg.norm(residual)
        # Where the target all but cancels, only the size of the vectors gives a scale.
        scale = jnp.maximum(last.scale, 1e-4 * system.size(found.vectors))
        scale = jnp.where(last.rounds == 0, jnp.maximum(scale, length), scale)
        error = safe_divide(length + moved + rounding(exact), scale)
        found = add(found, mended._replace(point=still))
        return _Round(found, residual, exact, error, last.error, scale, last.rounds + 1)

    return lax.while_loop(gains, round_, start._replace(previous=infinity, rounds=0 * start.rounds))
