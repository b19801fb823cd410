"""The wage step beside POT and OTT-JAX, at one accuracy and with kernel building counted.

It needs the extra `bench`.
"""

from importlib.metadata import version

import jax
import jax.numpy as jnp
import numpy as np

import jaxarsw as arsw
from jaxarsw.city.wages import solve_wages
from jaxarsw.inputs.limits import TOLERANCE
from jaxarsw.numerics.kernels.multipliers import Kernel

from . import peers
from .cities import chosen_city
from .timing import compile_ahead, median_seconds, print_table, progress
from .transport import MAX_STEPS, Transport


def own_wages(city: arsw.City, nu: jax.Array) -> tuple[jax.Array, jax.Array]:
    commuting = Kernel(city.travel_time, nu)
    wages = solve_wages(city.workers, city.residents, commuting, TOLERANCE, jnp.asarray(MAX_STEPS))
    return jnp.exp(wages.log_omega), wages.root.steps


def report(city: arsw.City) -> None:
    problem = Transport.of(city, nu := arsw.Params().nu)
    progress("wage step: jaxarsw")
    compilation, call = compile_ahead(own_wages, city, jnp.asarray(nu))
    own, (omega, steps) = median_seconds(call)
    results = [("jaxarsw", own, compilation, int(steps), omega[city.workers > 0])]

    progress("wage step: POT")
    # Both peers' first step makes this omega out of even weights on homes.
    plain = problem.plain_residuals(problem.workers / problem.kernel.sum(axis=0), TOLERANCE)
    seconds, omega = median_seconds(lambda: peers.pot_omega(problem, len(plain)))
    results.append((f"POT {version('POT')}", seconds, 0.0, len(plain), omega))

    setting, steps, options = peers.tune_ott(problem, plain, TOLERANCE)
    arrays = jax.device_put(problem[:4])
    for label, kind in (("stock", peers.Geometry), ("custom", peers.DirectGeometry)):
        progress(f"wage step: OTT-JAX, {label} geometry")
        compilation, call = compile_ahead(peers.ott_solver(kind, steps, **options), *arrays)
        seconds, omega = median_seconds(call)
        name = f"OTT-JAX {version('ott-jax')}, {label} geometry"
        results.append((name, seconds, compilation, steps, omega))

    rows = []
    for name, seconds, compilation, steps, omega in results:
        residual = problem.residual(np.asarray(omega))
        accuracy = f"{residual:.1e}" + ("" if residual <= TOLERANCE else " (TOO LARGE)")
        ratio = f"{seconds / own:.2f}"
        rows.append([name, f"{seconds:.3f}", f"{compilation:.1f}", str(steps), accuracy, ratio])
    print_table(
        "Wage step",
        ["Solver", "Seconds", "Compilation (s)", "Steps", "Residual", "Over jaxarsw"],
        rows,
        "The residual is the largest log gap between observed and predicted workers, computed in "
        f"NumPy, and must be at most {TOLERANCE:g}. Untimed favours to the peers: empty blocks "
        "are dropped, the number of steps is known, and OTT-JAX gets the best of several "
        f"accelerations ({setting}). The custom geometry is a subclass written for this "
        "benchmark, which multiplies by the stored kernel directly.",
    )


if __name__ == "__main__":
    report(chosen_city("wage_step", __doc__))
