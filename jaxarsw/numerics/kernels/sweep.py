"""All the products of one evaluation, in a single visit to the costs."""

from collections.abc import Sequence

from jaxtyping import Array

from .anchors import Anchors
from .multipliers import Kernel
from .product import decayed_products
from .streaming import Plan


def sweep(kernels: Sequence[Kernel], requests: Anchors, dtype: type) -> list[Array]:
    """The product for each request's vectors, in this precision. The kernels share their costs."""
    turns = tuple((request.kernel, request.transposed) for request in requests)
    plan = Plan(tuple(kernel.form for kernel in kernels), turns)
    rates = [kernel.rate for kernel in kernels]
    vectors = [request.vectors.astype(dtype) for request in requests]
    return [each.astype(float) for each in decayed_products(plan, kernels[0].costs, rates, vectors)]
