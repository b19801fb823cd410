"""All the products of one evaluation, in a single visit to each matrix of costs."""

from collections.abc import Sequence

from jaxtyping import Array

from .anchors import Anchors
from .multipliers import Kernel
from .product import decayed_products
from .streaming import Plan


def sweep(kernels: Sequence[Kernel], requests: Anchors, dtype: type) -> list[Array]:
    """The product for each request's vectors, in this precision."""
    found: dict[int, Array] = {}
    for source in dict.fromkeys(kernels[request.kernel].source for request in requests):
        own = [at for at, kernel in enumerate(kernels) if kernel.source == source]
        asked = {turn: request for turn, request in enumerate(requests) if request.kernel in own}
        turns = tuple((own.index(each.kernel), each.transposed) for each in asked.values())
        plan = Plan(tuple(kernels[at].form for at in own), turns)
        rates = [kernels[at].rate for at in own]
        vectors = [each.vectors.astype(dtype) for each in asked.values()]
        products = decayed_products(plan, kernels[own[0]].costs, rates, vectors)
        found |= zip(asked, products, strict=True)
    return [found[turn].astype(float) for turn in range(len(requests))]
