"""Sweeps over the travel times. Run it again with JAXARSW_NATIVE=off for those of pure JAX."""

from functools import partial

import jax
import jax.numpy as jnp

import jaxarsw as arsw
from jaxarsw.numerics.kernels.exponential import Form
from jaxarsw.numerics.kernels.native import library
from jaxarsw.numerics.kernels.neighbourhoods import find_neighbourhoods
from jaxarsw.numerics.kernels.product import decayed_products
from jaxarsw.numerics.kernels.streaming import Plan

from .cities import chosen_city
from .timing import compile_ahead, median_seconds, print_table

RATES = (0.07, 0.36, 0.76)
# The products of a step of the inversion, and of a counterfactual.
PLANS = {
    "One kernel": Plan((Form(),), ((0, False), (0, True))),
    "Three kernels": Plan(
        (Form(),) * 3, ((0, False), (0, False), (0, True), (1, False), (2, False))
    ),
}


def report(city: arsw.City) -> None:
    minutes, people = jnp.asarray(city.travel_time), jnp.asarray(city.residents)
    calls = {"Matrix times vector": (jnp.matmul, minutes, people)}
    for name, plan in PLANS.items():
        for bits in (32, 64):
            vectors = [(people + turn).astype(f"float{bits}") for turn in range(len(plan.turns))]
            operands = minutes, RATES[: len(plan.forms)], vectors
            calls[f"{name}, {bits} bits"] = (partial(decayed_products, plan), *operands)
    calls["128 neighbours of each block"] = (partial(find_neighbourhoods, neighbours=128), minutes)
    rows = []
    for name, (function, *operands) in calls.items():
        compilation, call = compile_ahead(function, *jax.device_put(operands))
        rows.append([name, f"{median_seconds(call, 7)[0]:.3f}", f"{compilation:.2f}"])
    print_table(
        f"Sweeps over {len(minutes):,} blocks",
        ["Task", "Seconds", "Compilation (s)"],
        rows,
        f"On a CPU, sweeps are {library().about}.",
    )


if __name__ == "__main__":
    report(chosen_city("sweep", __doc__))
