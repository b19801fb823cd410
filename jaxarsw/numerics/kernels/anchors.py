"""Make a sketch agree with its kernel at one point, which is defect correction.

A sweep leaves an anchor (v0, K v0) for each product that the equations take. Nearby, K v is taken
as K v0 + sketch(v - v0). The sketch's error then shrinks with the distance from the anchor, so it
can serve right up to the last digit.
"""

import dataclasses
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ..arrays import safe_divide
from ..unknowns import across_blocks
from .multipliers import Multiplier

# A 32-bit product that is smaller than this may have lost terms to underflow.
FAINT = 1e-25
# A product that has shrunk by more than this has lost its digits, and perhaps its sign.
_LEAST_SHARE = 1e-6


class Equations(Protocol):
    def __call__(self, point: PyTree, kernels: Sequence[Multiplier], /) -> tuple[PyTree, PyTree]:
        """The drift, shaped like the point and zero at a root, and whatever else was computed."""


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

    def at(self, vectors: Array, product: Array, gain: Array | None = None) -> "Anchor":
        return Anchor(self.kernel, self.transposed, vectors, product, gain)

    def multiply(self, kernels: Sequence[Multiplier], vectors: Array) -> Array:
        kernel: Any = kernels[self.kernel]
        if self.gain is None:
            return kernel.tdot(vectors) if self.transposed else kernel.dot(vectors)
        near, far = kernel.parts(vectors, self.transposed)
        return self.gain[0] * near + self.gain[1] * far

    def nearby(self, sketches: Sequence[Any], vectors: Array) -> Array:
        def product(vectors: Array) -> Array:
            change = self.multiply(sketches, vectors - self.vectors)
            return jnp.maximum(self.product + change, _LEAST_SHARE * self.product)

        return across_blocks(product, vectors, lambda: sketches[self.kernel].own)


Anchors = tuple[Anchor, ...]


class _Intercepted(NamedTuple):
    dot: Callable[[Array], Array]
    tdot: Callable[[Array], Array]


def intercept(
    equations: Equations, point: PyTree, count: int, answer: Callable[[int, Anchor], Array]
) -> tuple[PyTree, PyTree, Anchors]:
    """Evaluate equations of `count` kernels, with `answer(turn, request)` for each product.

    It returns their drift, their other outputs, and the products that they took.
    """
    left: list[Anchor] = []

    def product(kernel: int, transposed: bool, vectors: Array) -> Array:
        request = Anchor(kernel, transposed, vectors, vectors)
        left.append(request.at(vectors, answer(len(left), request)))
        return left[-1].product

    kernels = [
        _Intercepted(partial(product, at, False), partial(product, at, True)) for at in range(count)
    ]
    drift, outputs = equations(point, kernels)
    return drift, outputs, tuple(left)


def evaluate(
    equations: Equations, point: PyTree, kernels: Sequence[Multiplier], anchors: Anchors | None
) -> tuple[PyTree, PyTree, Anchors]:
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
        gain = safe_divide(jnp.stack([kept, anchor.product - kept]), jnp.stack([near, far]))
        return anchor.at(anchor.vectors, anchor.product, gain)

    return tuple(map(scaled, anchors))


def joined(anchors: Anchors) -> tuple[Array, Array]:
    """All the vectors as rows of one array, and all the products."""
    return jnp.vstack([a.vectors for a in anchors]), jnp.vstack([a.product for a in anchors])


def distance(new: Anchors, old: Anchors) -> Array:
    """The largest relative change in any product, or in any vector taken as a whole."""
    (vectors, products), (old_vectors, old_products) = joined(new), joined(old)
    moved = safe_divide(jnp.abs(vectors - old_vectors).sum(axis=1), jnp.abs(vectors).sum(axis=1))
    return jnp.maximum(moved.max(), jnp.abs(safe_divide(products - old_products, products)).max())


def is_faint(anchors: Anchors) -> Array:
    """Whether some product is too small for 32 bits."""
    return jnp.any(joined(anchors)[1] < FAINT)
