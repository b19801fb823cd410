"""Make a cheap kernel agree with a better one at one point.

An evaluation with the better kernels leaves an anchor (v0, K v0) for each product that it took.
Nearby, K v is taken as K v0 + cheap(v - v0). The cheap kernel's error then shrinks with the
distance from the anchor, so it can serve right up to the last digit.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jaxtyping import Array

from ..arrays import Vector
from ..derivatives.rules import with_rule
from .multipliers import Multiplier


class Equations(Protocol):
    def __call__(self, point: Vector, kernels: Sequence[Multiplier], /) -> tuple[Vector, Any]:
        """The drift, which is zero at a solution, and whatever else was computed on the way."""


class Anchor(NamedTuple):
    vectors: Array
    product: Array
    gain: Array  # corrects the scale of each row of the cheap kernel


Anchors = tuple[Anchor, ...]
_Product = Callable[[Array], Array]


class _Intercepted(NamedTuple):
    dot: _Product
    tdot: _Product


def _intercept(
    kernels: Sequence[Multiplier], handle: Callable[[_Product, Array], Array]
) -> list[Any]:
    def wrap(product: _Product) -> _Product:
        return lambda vectors: handle(product, vectors)

    return [_Intercepted(wrap(kernel.dot), wrap(kernel.tdot)) for kernel in kernels]


def evaluate(
    equations: Equations, point: Vector, kernels: Sequence[Multiplier], anchors: Anchors | None
) -> tuple[Vector, Any, Anchors]:
    """The equations' drift and other outputs, and the anchors that this evaluation leaves."""
    left: list[Anchor] = []

    def handle(multiply: _Product, vectors: Array) -> Array:
        if anchors is None:
            product = multiply(vectors)
        else:
            anchor = anchors[len(left)]
            product = anchor.product + anchor.gain * multiply(vectors - anchor.vectors)
        left.append(Anchor(vectors, product, jnp.ones_like(product)))
        return product

    drift, outputs = equations(point, _intercept(kernels, handle))
    return drift, outputs, tuple(left)


def replay(
    equations: Equations, point: Vector, kernels: Sequence[Multiplier], anchors: Anchors
) -> tuple[Vector, Any]:
    """Repeat the evaluation that left these anchors. Only its derivatives cost any product."""
    known = iter(anchors)

    def handle(multiply: _Product, vectors: Array) -> Array:
        return _already_known(multiply(vectors), next(known).product)

    return equations(point, _intercept(kernels, handle))


def _already_known(computed: Array, known: Array) -> Array:
    return with_rule(lambda _known, _computed, tangent, _: tangent, known, computed)


def calibrate(
    equations: Equations, point: Vector, kernels: Sequence[Multiplier], anchors: Anchors
) -> Anchors:
    """Scale the rows of cheap kernels to the anchors, so that positive products stay positive."""
    scaled: list[Anchor] = []

    def handle(multiply: _Product, _: Array) -> Array:
        anchor = anchors[len(scaled)]
        cheap = multiply(anchor.vectors)
        scaled.append(anchor._replace(gain=jnp.where(cheap > 0, anchor.product / cheap, 0.0)))
        return anchor.product

    equations(point, _intercept(kernels, handle))
    return tuple(scaled)
