"""POT's and OTT-JAX's Sinkhorn solvers, set up to be as fast as they can be on the wage step.

Both get the matrix without its empty blocks, work on the kernel and not in logs, and are told
beforehand how many steps reach the tolerance, so that they need no stopping test.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import ot
from ott.geometry.geometry import Geometry
from ott.problems.linear.linear_problem import LinearProblem
from ott.solvers.linear.acceleration import AndersonAcceleration, Momentum
from ott.solvers.linear.sinkhorn import Sinkhorn

from .timing import progress
from .transport import Transport


def pot_omega(problem: Transport, steps: int) -> np.ndarray:
    _, log = ot.bregman.sinkhorn_knopp(
        problem.residents,
        problem.workers[:, None],  # as a column, or POT also builds the flow matrix
        problem.minutes,
        reg=1 / problem.nu,
        numItermax=steps,
        stopThr=0.0,
        log=True,
        warn=False,
    )
    return log["v"].ravel()


@jax.tree_util.register_pytree_node_class
class DirectGeometry(Geometry):
    """The stock class raises its kernel to a power and transposes it for each product."""

    def apply_kernel(self, vec: jax.Array, eps: Any = None, axis: int = 0) -> jax.Array:
        return self._kernel_matrix @ vec if axis == 1 else vec @ self._kernel_matrix


def ott_solver(kind: type[Geometry], steps: int, **options: Any) -> Callable[..., jax.Array]:
    """A function of residents, workers, minutes and nu, which returns omega."""
    sinkhorn = Sinkhorn(
        lse_mode=False,
        threshold=0.0,
        min_iterations=steps,
        max_iterations=steps,
        **({"inner_iterations": steps} | options),
    )

    def solve(residents: jax.Array, workers: jax.Array, minutes: jax.Array, nu: float) -> jax.Array:
        geometry = kind(kernel_matrix=jnp.exp(-nu * minutes), epsilon=1.0)
        return jnp.exp(sinkhorn(LinearProblem(geometry, residents, workers)).g)

    return solve


def tune_ott(
    problem: Transport, plain: list[float], tolerance: float
) -> tuple[str, int, dict[str, Any]]:
    """The name, steps and options of OTT's quickest acceleration, given the plain residuals."""
    rate = plain[-1] / plain[-2] if len(plain) > 1 else 0.0
    weight = 2 / (1 + np.sqrt(1 - rate))  # the limit of OTT's adaptive momentum, from step one
    candidates = {
        f"Anderson, memory {memory}": {
            "anderson": AndersonAcceleration(memory=memory, ridge_identity=1e-8)
        }
        for memory in (3, 5)
    } | {f"momentum {weight:.2f}": {"momentum": Momentum(value=weight)}}
    best: tuple[str, int, dict[str, Any]] = ("plain", len(plain), {})
    for name, options in candidates.items():
        progress(f"trying OTT-JAX with {name}")
        (passed,) = np.nonzero(problem.residual(_ott_path(problem, best[1], options)) <= tolerance)
        if len(passed) and passed[0] + 1 < best[1]:
            best = (name, int(passed[0]) + 1, options)
    return best


def _ott_path(problem: Transport, steps: int, options: dict[str, Any]) -> np.ndarray:
    """Omega after each step."""
    path = {}

    def record(status: tuple[Any, ...]) -> None:
        path[int(status[0])] = np.array(status[-1].gv)

    solver = ott_solver(DirectGeometry, steps, progress_fn=record, **options)
    jax.jit(solver)(*problem[:4]).block_until_ready()
    jax.effects_barrier()
    return np.stack([path[step] for step in range(steps)])
