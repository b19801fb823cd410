"""Make a cheap kernel agree with a better one at one point.

An evaluation leaves an anchor (v0, K v0) for each product that it took. Nearby, K v is taken as
K v0 + cheap(v - v0). The cheap kernel's error then shrinks with the distance from the anchor, so it
can serve right up to the last digit.
"""

import dataclasses
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..arrays import Vector, safe_divide
from .multipliers import Multiplier


class Equations(Protocol):
    def __call__(self, point: Vector, kernels: Sequence[Multiplier], /) -> tuple[Vector, Any]:
        """The drift, which is zero at a solution, and whatever else was computed on the way."""


@partial(
    jax.tree_util.register_dataclass,
    data_fields=["vectors", "product", "gain"],
    meta_fields=["kernel", "transposed"],
)
@dataclasses.dataclass(frozen=True)
class Anchor:
    """One product that the equations take."""

    kernel: int  # its position among the kernels
    transposed: bool
    vectors: Array
    product: Array
    gain: Array | None = None  # corrects each row of a sketch's near field and of its far field

    def at(self, vectors: Array, product: Array) -> "Anchor":
        return Anchor(self.kernel, self.transposed, vectors, product)

    def multiply(self, kernels: Sequence[Multiplier], vectors: Array) -> Array:
        kernel: Any = kernels[self.kernel]
        if self.gain is None:
            return kernel.tdot(vectors) if self.transposed else kernel.dot(vectors)
        near, far = kernel.parts(vectors, self.transposed)
        return self.gain[0] * near + self.gain[1] * far

    def nearby(self, kernels: Sequence[Multiplier], vectors: Array) -> Array:
        return self.product + self.multiply(kernels, vectors - self.vectors)


Anchors = tuple[Anchor, ...]


class _Intercepted(NamedTuple):
    dot: Callable[[Array], Array]
    tdot: Callable[[Array], Array]


def intercept(
    equations: Equations, point: Vector, count: int, answer: Callable[[int, Anchor], Array]
) -> tuple[Vector, Any, Anchors]:
    """Evaluate equations of `count` kernels, with `answer(turn, request)` for each product.

    It returns their drift, their other outputs, and the anchors that this evaluation leaves.
    """
    left: list[Anchor] = []

    def product(kernel: int, transposed: bool, vectors: Array) -> Array:
        request = Anchor(kernel, transposed, vectors, vectors)
        left.append(request.at(vectors, answer(len(left), request)))
        return left[-1].product

    kernels: Any = [
        _Intercepted(partial(product, at, False), partial(product, at, True)) for at in range(count)
    ]
    drift, outputs = equations(point, kernels)
    return drift, outputs, tuple(left)


def evaluate(
    equations: Equations, point: Vector, kernels: Sequence[Multiplier], anchors: Anchors | None
) -> tuple[Vector, Any, Anchors]:
    """Like `intercept`, with the products of these kernels, anchored or as they are."""

    def answer(turn: int, request: Anchor) -> Array:
        if anchors is None:
            return request.multiply(kernels, request.vectors)
        return anchors[turn].nearby(kernels, request.vectors)

    return intercept(equations, point, len(kernels), answer)


def calibrate(anchors: Anchors, sketches: Sequence[Any]) -> Anchors:
    """Scale the rows of sketches to the anchors, so that positive products stay positive.

    The near field is all but exact, so the far field makes up the difference where it can.
    """

    def scaled(anchor: Anchor) -> Anchor:
        near, far = sketches[anchor.kernel].parts(anchor.vectors, anchor.transposed)
        kept = jnp.where(far > 0, jnp.minimum(near, anchor.product), anchor.product)
        gain = jnp.stack([safe_divide(kept, near), safe_divide(anchor.product - kept, far)])
        return dataclasses.replace(anchor, gain=gain)

    return tuple(map(scaled, anchors))
