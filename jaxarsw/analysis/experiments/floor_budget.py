"""The best place for more floor space.

The budget is 5% more floor space, which costs the same everywhere and can go to any block in use.
Adam climbs the gradient of utility, which passes through the equilibrium at every step.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd

from ...city.data import Shock
from ...city.equilibrium import counterfactual
from ...city.results import Inversion
from ...errors import ConvergenceError
from ...progress import announce
from .setting import Findings, Setting

BUDGET, STEPS = 0.05, 150
# A share that should be zero has no finite logit. A short memory keeps its steps from shrinking.
OPTIMISER = optax.adam(optax.cosine_decay_schedule(0.3, STEPS), b1=0.7, b2=0.9, eps=1e-14)


def welfare(shares: jax.Array, base: Inversion) -> jax.Array:
    """The ratio of utility, when each block gets this share of the budget."""
    added = shares * BUDGET * base.floor_space.sum()
    factor = 1 + added / jnp.where(base.floor_space > 0, base.floor_space, 1)
    return counterfactual(base, Shock(floor_space=factor)).ratio("utility")


welfare_and_slopes = jax.jit(jax.value_and_grad(welfare))


def evaluate(shares: jax.Array, base: Inversion) -> tuple[float, jax.Array]:
    ratio, slopes = welfare_and_slopes(shares, base)
    if not np.isfinite(ratio + slopes.sum()):
        raise ConvergenceError(
            "A plan has no equilibrium, or no derivative. Try finer blocks, or weaker spillovers."
        )
    return float(ratio), slopes


def best_plan(base: Inversion) -> tuple[jax.Array, list[float]]:
    """The best shares seen, and the welfare at each step from an even spread."""

    # A softmax spends the whole budget, and demolishes nothing.
    def spend(logits: jax.Array) -> jax.Array:
        return jax.nn.softmax(logits, where=base.floor_space > 0)

    logits = jnp.zeros(base.size)
    state, plans, path = OPTIMISER.init(logits), [], []
    for step in range(STEPS):
        if step % 25 == 0:
            announce(f"Step {step + 1} of {STEPS}")
        shares, pull_back = jax.vjp(spend, logits)
        ratio, slopes = evaluate(shares, base)
        plans.append(shares)
        path.append(ratio)
        updates, state = OPTIMISER.update(*pull_back(-slopes), state)
        logits = optax.apply_updates(logits, updates)
    return plans[int(np.argmax(path))], path


def floor_budget(setting: Setting) -> Findings:
    """Where to build: the floor space that raises welfare most, for a budget."""
    base = setting.base()
    space, (best, path) = base.floor_space, best_plan(base)
    plans = {
        "even": (space > 0) / (space > 0).sum(dtype=float),
        "proportional": space / space.sum(),
        "best": best,
    }
    rows = {}
    for name, shares in plans.items():
        ratio, slopes = evaluate(shares, base)
        # At an optimum, no block has a better use for floor space than those that get it.
        spare = slopes[space > 0].max() / (shares @ slopes)
        rows[name] = {"utility_ratio": ratio, "best_use_over_mean": float(spare)}
    table = pd.DataFrame(rows).T.rename_axis("plan")
    report = table.to_string(float_format="{:.4f}".format)
    return Findings(f"With {BUDGET:.0%} more floor space\n{report}", table, (base, best, path))
