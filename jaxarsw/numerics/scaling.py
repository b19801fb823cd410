"""Matrix scaling: the factors on a matrix's rows and columns that give it these totals."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .arrays import Vector, checked, masked_exp, masked_mean, safe_divide, safe_log
from .derivatives.implicit import implicit
from .newton import relax

_TOLERANCE, _MAX_STEPS = 1e-12, 200


class Margins(NamedTuple):
    """Columns choose among rows, by `kernel` times each row's pull.

    With a `border`, that matrix is added times a factor, which makes the flows on it `crossing`.
    """

    kernel: Array
    chosen: Vector
    choosers: Vector
    border: Array | None = None
    crossing: Array | None = None


class Scaled(NamedTuple):
    """All NaN if the totals could not be matched."""

    pull: Vector
    access: Vector  # of each column
    flows: Array
    log_border: Array


def _gaps(point: Vector, m: Margins) -> Vector:
    size, exists = len(m.chosen), m.chosen > 0
    pull = masked_exp(point[:size], exists)
    # The border stays apart from the kernel, so that no tangent is ever a matrix.
    border = 0.0 if m.border is None else jnp.exp(point[size]) * (pull @ m.border)
    demand = safe_divide(m.choosers, pull @ m.kernel + border)
    reach = m.kernel @ demand
    if m.border is not None:
        reach += jnp.exp(point[size]) * (m.border @ demand)
    excess = jnp.log(jnp.where(exists, pull * reach, 1.0)) - safe_log(m.chosen)
    # The totals agree, so one condition is free to fix the scale.
    gaps = jnp.where(exists, excess + masked_mean(point[:size], exists), point[:size])
    if m.crossing is None:
        return gaps
    return jnp.append(gaps, jnp.log(jnp.sum(border * demand) / m.crossing))


def scale(margins: Margins) -> Scaled:
    """By Newton's method, and differentiable in the margins."""
    fixed, size = lax.stop_gradient(margins), len(margins.chosen)
    start, exists = safe_log(fixed.chosen), fixed.chosen > 0
    start = jnp.where(exists, start - masked_mean(start, exists), 0.0)
    start = start if margins.border is None else jnp.append(start, -3.0)
    solved = relax(lambda at: -_gaps(at, fixed), start, _TOLERANCE, _MAX_STEPS, longest=2.0)
    point = implicit(_gaps, solved.point, margins)
    pull, kernel = masked_exp(point[:size], exists), margins.kernel
    if margins.border is not None:
        kernel = kernel + jnp.exp(point[size]) * margins.border
    access = pull @ kernel
    flows = pull[:, None] * kernel * safe_divide(margins.choosers, access)
    return checked(Scaled(pull, access, flows, point[size:].sum()), solved.converged, margins)
