"""The leading eigenvalue of the adjustment process, from products with its Jacobian alone."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

from ..city.economy import Economy
from ..city.padding import Padding
from ..city.parts.core import Closure, Firms, FloorSupply, Households
from ..city.results import Equilibrium
from ..errors import ConvergenceError
from ..numerics import memory
from ..numerics.arrays import Vector, as_float64, on_host
from ..numerics.compiling.programs import program
from ..numerics.derivatives.lifted import linearised
from ..numerics.kernels.anchors import Anchors, evaluate
from ..numerics.kernels.multipliers import Multiplier, is_small
from ..numerics.unknowns import Unknowns

# ARPACK's tolerance is relative, and a tipping point's eigenvalue is 0. A shift moves it away.
_SHIFT = 2.0
_BASIS, _RESTARTS = 60, 200


def leading_mode(
    result: Equilibrium, economy: Economy, progress: Callable[[str], None]
) -> tuple[complex, np.ndarray]:
    """The eigenvalue with the largest real part, and each block's share in its eigenvector."""
    padding, point = Padding.of(economy.travel.minutes, economy), economy.unknowns_at(result)
    point, named = padding.blocks((point, _free_unknowns(result, economy, point)))
    free = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(named)]).astype(bool)
    economy = as_float64(padding.blocks(economy))
    cheap, anchors = _prepare(economy, point)
    products = 0

    def spread(part: np.ndarray) -> np.ndarray:
        whole = np.zeros(len(free), part.dtype)
        whole[free] = part.ravel()
        return whole

    def multiply(part: np.ndarray) -> np.ndarray:
        nonlocal products
        products += 1
        if products % 100 == 0:
            progress(f"Finding the leading eigenvalue: {products:,} products")
        image = np.asarray(_jacobian_times(economy, point, cheap, anchors, spread(part)))
        if not np.isfinite(image).all():
            raise ConvergenceError("The adjustment process has no finite derivative here.")
        return image[free] + _SHIFT * part.ravel()

    tolerance = 1e-10 if is_small(economy.kernels()) else 1e-6
    value, vector = _rightmost(multiply, int(free.sum()), tolerance)
    by_block = np.abs(spread(vector))[: -len(point.totals)].reshape(-1, padding.padded)
    weights = np.sum(np.square(by_block), axis=0)[: result.size]
    return complex(value.real - _SHIFT, abs(value.imag)), weights / (weights.sum() or 1)


def _free_unknowns(result: Equilibrium, economy: Economy, point: Unknowns) -> Unknowns:
    """Those that the economy holds fixed would each add an eigenvalue of -1 that means nothing."""
    workers, residents, productivity, amenity, params = on_host(
        (result.workers, result.residents, result.productivity, result.amenity, economy.params)
    )
    spreads = economy.replaces_spillovers()
    free = {
        FloorSupply.unknown: workers + residents > 0,
        Firms.unknown: (productivity > 0) & (spreads or params.lambda_ != 0),
        Households.unknown: (amenity > 0) & (spreads or params.eta != 0),
        Closure.unknown: economy.closure.is_open,
    }
    known = point.by_name()
    return Unknowns.of({name: free.get(name, np.ones(known[name].shape, bool)) for name in known})


def _rightmost(
    multiply: Callable[[np.ndarray], np.ndarray], size: int, tolerance: float
) -> tuple[complex, np.ndarray]:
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
def _prepare(economy: Economy, point: Unknowns) -> tuple[Sequence[Multiplier], Anchors]:
    kernels = economy.kernels()
    # Hundreds of products repay storing the kernels that fit.
    room, dtype = memory.kernel_budget() // (4 * len(economy.area) ** 2), jnp.float32
    if is_small(kernels):
        room, dtype = len(kernels), jnp.float64
    cheap = [kernel.stored(dtype) if at < room else kernel for at, kernel in enumerate(kernels)]
    return cheap, evaluate(economy, point, kernels, None)[2]


@program
def _jacobian_times(
    economy: Economy, point: Unknowns, cheap: Sequence[Multiplier], anchors: Anchors, vector: Vector
) -> Vector:
    return linearised(economy, point, cheap, anchors)(jnp.asarray(vector), None, None)[0]
