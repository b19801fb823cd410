"""The leading eigenvalue of the adjustment process, from products with its Jacobian alone."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

from ..city.equations import city_kernels
from ..city.markets import Markets, unknowns
from ..city.padding import Padding
from ..city.results import Equilibrium
from ..errors import ConvergenceError
from ..numerics import memory
from ..numerics.arrays import Matrix, Vector, as_float64, on_host
from ..numerics.compiling.programs import program
from ..numerics.derivatives.lifted import linearised
from ..numerics.kernels.anchors import Anchors, evaluate
from ..numerics.kernels.multipliers import is_small
from ..numerics.unknowns import Unknowns
from .scenario import root_of

# ARPACK's tolerance is relative, and a tipping point's eigenvalue is 0. A shift moves it away.
_SHIFT = 2.0
_BASIS, _RESTARTS = 60, 200


def leading_mode(
    result: Equilibrium, markets: Markets, minutes: Matrix, progress: Callable[[str], None]
) -> tuple[complex, np.ndarray]:
    """The eigenvalue with the largest real part, and each block's share in its eigenvector."""
    padding = Padding.of(minutes, markets, result.variants is not None)
    point, named = padding.blocks((root_of(result, markets), _free_unknowns(result, markets)))
    free = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(named)]).astype(bool)
    markets, minutes = as_float64((padding.blocks(markets), padding.minutes(minutes)))
    cheap, anchors = _prepare(markets, minutes, point)
    products = 0

    def spread(part: np.ndarray) -> np.ndarray:
        whole = np.zeros(len(free), part.dtype)
        whole[free] = part.ravel()
        return whole

    def multiply(part: np.ndarray) -> np.ndarray:
        nonlocal products
        if (products := products + 1) % 100 == 0:
            progress(f"Finding the leading eigenvalue: {products:,} products")
        image = np.asarray(_jacobian_times(markets, point, cheap, anchors, spread(part)))
        if not np.isfinite(image).all():
            raise ConvergenceError("The adjustment process has no finite derivative here.")
        return image[free] + _SHIFT * part.ravel()

    tolerance = 1e-10 if is_small(markets.kernels(minutes)) else 1e-6
    value, vector = _rightmost(multiply, int(free.sum()), tolerance)
    by_block = np.abs(spread(vector))[: -len(point.totals)].reshape(-1, padding.padded)
    weights = np.sum(np.square(by_block), axis=0)[: result.size]
    return complex(value.real - _SHIFT, abs(value.imag)), weights / (weights.sum() or 1)


def _free_unknowns(result: Equilibrium, markets: Markets) -> Unknowns:
    """Those that `Markets` holds fixed would each add an eigenvalue of -1 that means nothing."""
    workers, residents, productivity, amenity, params = on_host(
        (result.workers, result.residents, result.productivity, result.amenity, markets.params)
    )
    free: Any = (
        workers + residents > 0,
        (productivity > 0) & (params.lambda_ != 0),
        (amenity > 0) & (params.eta != 0),
        markets.is_open,
    )
    return unknowns(*free)


def _rightmost(multiply: Any, size: int, tolerance: float) -> tuple[complex, np.ndarray]:
    if size < 3:  # too few for ARPACK
        values, vectors = np.linalg.eig(np.column_stack([multiply(unit) for unit in np.eye(size)]))
    else:
        operator = LinearOperator((size, size), multiply, dtype=float)
        start = np.random.default_rng(0).standard_normal(size)
        try:
            values, vectors = eigs(
                operator,
                k=1,
                which="LR",
                v0=start,
                ncv=min(size, _BASIS),
                maxiter=_RESTARTS,
                tol=tolerance,
            )
        except ArpackError as error:
            raise ConvergenceError(f"The leading eigenvalue was not found: {error}") from None
    leading = np.argmax(values.real)
    return complex(values[leading]), vectors[:, leading]


@program
def _prepare(markets: Markets, minutes: Matrix, point: Unknowns) -> tuple[Any, Anchors]:
    kernels = city_kernels(minutes, markets.params)
    # Hundreds of products repay storing the kernels that fit.
    room, dtype = memory.kernel_budget() // (4 * len(minutes) ** 2), jnp.float32
    if is_small(kernels):
        room, dtype = len(kernels), jnp.float64
    cheap = [kernel.stored(dtype) if at < room else kernel for at, kernel in enumerate(kernels)]
    return cheap, evaluate(markets, point, kernels, None)[2]


@program
def _jacobian_times(
    markets: Markets, point: Unknowns, cheap: Any, anchors: Anchors, vector: Vector
) -> Vector:
    return linearised(markets, point, cheap, anchors)(jnp.asarray(vector), None, None)[0]
