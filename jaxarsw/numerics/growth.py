"""Whether a small push away from a root grows: the cheap test that every solve can afford.

It runs Arnoldi's method on the Jacobian of the drift, with the cheapest kernels, and stops once
the sign of the leading eigenvalue is plain. It can be traced, which ARPACK cannot.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .arrays import Scalar, Vector, safe_divide
from .kernels.anchors import Equations, calibrate, evaluate
from .kernels.ladder import LIGHT, Shortcut, sketches_of, swept_anchors
from .kernels.multipliers import Kernel

_BASIS = 20
# Restarts while the sign is in doubt: few if the estimate is negative, and more before an alarm.
_ROUNDS_IF_FADING, _ROUNDS_IF_FADING_SKETCHED, _ROUNDS_IF_GROWING = 4, 1, 30
_NEUTRAL = 1e-4  # a slower growth cannot be told from none
_FOCUS = 0.02
_SQUARINGS = 32


class Growth(NamedTuple):
    rate: Array  # the real part of the leading eigenvalue, roughly
    error: Array  # the residual of its eigenvector
    mode: Vector

    @property
    def grows(self) -> Array:
        return self.rate > jnp.maximum(self.error, _NEUTRAL)


def fastest_growth(
    equations: Equations,
    kernels: Sequence[Kernel],
    shortcut: Shortcut | None,
    root: Vector,
    hint: Vector,
    damping: Scalar,
) -> Growth:
    """The push that grows fastest, which may lie along `hint`.

    The unknowns are some groups with one for each row of the kernels, and then one more.
    """
    cheap, anchors = [kernel.stored(jnp.float64) for kernel in kernels], None
    if shortcut is not None:
        cheap = list(shortcut.sketches)
        anchors = calibrate(shortcut.anchors, cheap)
    _, jacobian = jax.linearize(lambda at: evaluate(equations, at, cheap, anchors)[0], root)
    noise = np.random.default_rng(0).standard_normal(root.size)
    push, patience = _unit(hint) + _unit(noise), _ROUNDS_IF_FADING
    if shortcut is not None:
        push = push / 4 + _unit(noise * _self_reliance(jacobian, noise, len(kernels[0].costs)))
        patience = _ROUNDS_IF_FADING_SKETCHED

    def in_doubt(carry: tuple[Growth, Array]) -> Array:
        (rate, error, _), rounds = carry
        fading = (rate + error > 0) & (rounds < patience)
        growing = (error > rate / 10) & (rounds < _ROUNDS_IF_GROWING)
        return jnp.where(rate > _NEUTRAL, growing, fading)

    def restart(carry: tuple[Growth, Array]) -> tuple[Growth, Array]:
        return _arnoldi(jacobian, carry[0].mode, damping), carry[1] + 1

    unknown = Growth(jnp.zeros(()), jnp.ones(()), push)
    return lax.while_loop(in_doubt, restart, (unknown, jnp.zeros((), int)))[0]


def shortcut_at(
    equations: Equations,
    kernels: Sequence[Kernel],
    root: Vector,
    neighbours: tuple[int, ...],
    sketches: tuple | None,
) -> Shortcut:
    """For a root that no solve has just left one at. Pass `sketches` if these kernels have some."""
    cheap: Any = sketches or sketches_of(kernels, [min(each, LIGHT) for each in neighbours])[0]
    requests = evaluate(equations, root, cheap, None)[2]
    return Shortcut(cheap, swept_anchors(kernels, requests, jnp.float32))


def _unit(vector: Any) -> Vector:
    return safe_divide(vector, jnp.linalg.norm(vector))


def _self_reliance(multiply: Callable[[Vector], Vector], noise: np.ndarray, rows: int) -> Vector:
    """Weights that pick the unknowns which feed on themselves most.

    A few Arnoldi steps cannot find one such row among thousands unaided. A push with random signs
    does: the others' parts cancel, and leave about the diagonal of the Jacobian.
    """
    group = np.arange(noise.size) // rows
    pushes = jnp.asarray([np.sign(noise) * (group == one) for one in range(group[-1])])
    diagonal = jnp.sum(pushes * lax.map(multiply, pushes), axis=0)[:-1]
    return jnp.append(jnp.exp((diagonal - diagonal.max()) / _FOCUS), 0)


def _arnoldi(multiply: Callable[[Vector], Vector], start: Vector, damping: Scalar) -> Growth:
    def extend(at: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        basis, projected = carry
        image, column = multiply(basis[at]), jnp.zeros(_BASIS + 1)
        for _ in range(2):  # once is not enough to stay orthogonal
            overlap = basis @ image
            image, column = image - overlap @ basis, column + overlap
        length = jnp.linalg.norm(image)
        length = jnp.where(length > 1e-9, length, 0)
        # A small system runs out of directions. The unused ones must fade.
        column = jnp.where(jnp.any(basis[at]), column, column.at[at].set(-1 / damping))
        basis = basis.at[at + 1].set(safe_divide(image, length))
        return basis, projected.at[:, at].set(column.at[at + 1].set(length))

    basis = jnp.zeros((_BASIS + 1, start.size)).at[0].set(_unit(start))
    basis, projected = lax.fori_loop(0, _BASIS, extend, (basis, jnp.zeros((_BASIS + 1, _BASIS))))
    rate, weights = _rightmost(projected[:-1], damping / 1000)
    return Growth(rate, jnp.abs(projected[-1, -1] * weights[-1]), weights @ basis[:-1])


def _rightmost(matrix: Array, step: Scalar) -> tuple[Array, Vector]:
    """The leading eigenvalue's real part and its vector, by following the flow for a long time.

    Repeated squaring does that on any device, where `eig` would need LAPACK.
    """

    def square(count: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        flow, rate = carry[0] @ carry[0], carry[1]
        size = jnp.linalg.norm(flow)
        return flow / size, rate + jnp.log(size) / (step * 2.0 ** (count + 1))

    start = (jnp.eye(len(matrix)) + step * matrix, jnp.zeros(()))
    flow, rate = lax.fori_loop(0, _SQUARINGS, square, start)
    return rate, flow[:, 0] / jnp.linalg.norm(flow[:, 0])
