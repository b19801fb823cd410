"""Whether a small push away from a root grows: the cheap test that every solve can afford.

It runs Arnoldi's method on the Jacobian of the drift, with the cheapest kernels, and stops once
the sign of the leading eigenvalue is plain. It can be traced, which ARPACK cannot.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from .arrays import Numeric, Scalar, Vector, safe_divide
from .kernels.anchors import Anchors, Equations, calibrate, evaluate
from .kernels.multipliers import Kernel, Multiplier
from .kernels.sketch import stand_ins
from .unknowns import Unknowns

Sketched = tuple[Sequence[Multiplier], Anchors, Array]
_BASIS = 20
# Restarts while the sign is in doubt: few if the estimate is negative, and more before an alarm.
_ROUNDS_IF_FADING, _ROUNDS_IF_FADING_SKETCHED, _ROUNDS_IF_GROWING = 8, 1, 30
# A negative estimate must lie so many of its errors below zero. The Jacobian is not symmetric, so
# the truth can be far more than one error away, and near zero that would change the answer.
_MARGIN, _MARGIN_NEAR_ZERO, _NEAR_ZERO = 3, 30, 0.1
_NEUTRAL = 1e-4  # a slower growth cannot be told from none
_FOCUS = 0.02
_SQUARINGS = 32


class Growth(NamedTuple):
    rate: Array  # the real part of the leading eigenvalue, roughly
    error: Array  # the residual of its eigenvector
    mode: PyTree  # shaped like the unknowns

    @property
    def grows(self) -> Array:
        return self.rate > jnp.maximum(self.error, _NEUTRAL)


def fastest_growth(
    equations: Equations,
    kernels: Sequence[Kernel],
    root: Unknowns,
    hint: Unknowns,
    damping: Scalar,
    sketched: Sketched | None,
) -> Growth:
    """The push that grows fastest, which may lie along `hint`.

    A large system comes with its sketches, and with the products and the slopes of its `Root`.
    """
    flat, unravel = ravel_pytree(root)
    noise = np.random.default_rng(0).standard_normal(flat.size)
    push, patience = _unit(ravel_pytree(hint)[0]) + _unit(noise), _ROUNDS_IF_FADING
    cheap, anchors = stand_ins(kernels, sketched and sketched[0]), None
    if sketched is not None:
        anchors, patience = calibrate(sketched[1], cheap), _ROUNDS_IF_FADING_SKETCHED
        # A few steps cannot find the one unknown in thousands that feeds on itself most, unaided.
        diagonal = jnp.diagonal(sketched[2]).T.ravel()
        weights = jnp.exp((diagonal - diagonal.max()) / _FOCUS)
        push = push / 4 + _unit(noise * jnp.pad(weights, (0, flat.size - weights.size)))

    def drift(point: Vector) -> Vector:
        return ravel_pytree(evaluate(equations, unravel(point), cheap, anchors)[0])[0]

    _, jacobian = jax.linearize(drift, flat)

    def in_doubt(carry: tuple[Growth, Array]) -> Array:
        (rate, error, _), rounds = carry
        margin = jnp.where(rate > -_NEAR_ZERO, _MARGIN_NEAR_ZERO, _MARGIN)
        fading = (rate + margin * error > 0) & (rounds < patience)
        growing = (error > rate / 10) & (rounds < _ROUNDS_IF_GROWING)
        return jnp.where(rate > _NEUTRAL, growing, fading)

    def restart(carry: tuple[Growth, Array]) -> tuple[Growth, Array]:
        return _arnoldi(jacobian, carry[0].mode, damping), carry[1] + 1

    unknown = Growth(jnp.zeros(()), jnp.ones(()), push)
    found = lax.while_loop(in_doubt, restart, (unknown, jnp.zeros((), int)))[0]
    return found._replace(mode=unravel(found.mode))


def _unit(vector: Numeric) -> Vector:
    return safe_divide(vector, jnp.linalg.norm(vector))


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
