"""The price of a value with its gradient, over that of the value alone."""

from typing import Any

import jax
import jax.numpy as jnp

import jaxarsw as arsw

from .cities import eastern_boost
from .timing import TIMING_COLUMNS, Stopwatch, compile_ahead, print_table, progress


def mean_fundamentals(params: arsw.Params, city: arsw.City) -> jax.Array:
    # All three are used, or the compiler would skip part of the inversion.
    base = arsw.invert(city, params)
    levels = (base.production_fundamentals, base.residential_fundamentals, base.floor_space)
    return sum(jnp.log(level.mean()) for level in levels)


def welfare_gain(productivity: jax.Array, base: Any) -> jax.Array:
    return arsw.counterfactual(base, arsw.Shock(productivity=productivity)).ratio("utility")


def gain_from_data(inputs: tuple[arsw.Params, jax.Array], city: arsw.City) -> jax.Array:
    params, productivity = inputs
    return welfare_gain(productivity, arsw.invert(city, params))


def report(city: arsw.City, watch: Stopwatch) -> None:
    params, boost = arsw.Params(), jnp.asarray(eastern_boost(city))
    cases = {
        "`invert`": (mean_fundamentals, params, city),
        "`counterfactual`": (welfare_gain, boost, arsw.invert(city, params)),
        "both": (gain_from_data, (params, boost), city),
    }
    rows = []
    for name, (scalar, *args) in cases.items():
        timings = []
        for kind, function in (("value", scalar), ("with gradient", jax.value_and_grad(scalar))):
            progress(f"{name}, {kind}")
            compilation, call = compile_ahead(function, *args)
            timing, result = watch.measure(call)
            if not all(jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(result)):
                raise RuntimeError(f"{name}, {kind}: the solve failed, so its time means nothing.")
            timings.append(timing)
            ratio = timing.passes / timings[0].passes
            rows.append([f"{name}, {kind}", *timing.cells(), f"{compilation:.1f}", f"{ratio:.2f}"])
    print_table(
        "Gradients",
        ["Under `jit`", *TIMING_COLUMNS, "Compilation (s)", "Over the value alone"],
        rows,
        "`invert`: mean fundamentals, by all parameters. `counterfactual`: the welfare gain, by "
        "each block's shock. Both: the welfare gain, by all parameters and each block's shock.",
    )
