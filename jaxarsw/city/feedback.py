"""How much of a counterfactual is owed to spillovers, and whether their feedback dominates it."""

import dataclasses
from collections.abc import Sequence
from types import ModuleType
from typing import TYPE_CHECKING, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from ..advice import worded
from ..errors import ConvergenceError, InputError
from ..numerics.arrays import (
    Mask,
    Scalar,
    Vector,
    in_numpy,
    is_traced,
    library_for,
    nan_unless,
    safe_divide,
    safe_log,
)
from ..numerics.roots import constant
from . import equations
from .checks import block_names
from .data import Located, additions_of
from .params import Params
from .parts.core import welfare_of
from .parts.types import mean_params

if TYPE_CHECKING:
    from .results import Changed, CityResult

Base = TypeVar("Base", bound="CityResult")

# Feedback dominates a block, or an open city's size, if it multiplies the change so many times.
_MULTIPLIED = 5.0
# Such blocks dominate the answer if they have this share of all residents or of all workers. The
# smaller share is enough if the gain is also doubled or halved.
_MANY, _SOME = 0.25, 0.1
_GROUPS = (
    ("residents", "amenity", "residential_fundamentals", "eta"),
    ("workers", "productivity", "production_fundamentals", "lambda_"),
)
_COMPARED = ("utility", "population", "params", *(name for each in _GROUPS for name in each[:3]))


class WithoutSpillovers(eqx.Module):
    """What the same shock does if spillovers stay as they were. It has no derivatives.

    Attributes:
        utility_ratio: New over old utility.
        population_ratio: New over old population.
        blocks: True for each block in which feedback multiplies the change over five times.
        share: Their share of the city's residents, or of its workers: the larger of the two.
        size_multiplier: How many times feedback multiplies an open city's growth. 1 if closed.
        dominated: Whether the result with spillovers says more of them than of the shock.
    """

    utility_ratio: Array
    population_ratio: Array
    blocks: Mask
    share: Array
    size_multiplier: Array
    dominated: Array


def frozen(base: Base) -> Base:
    """The same equilibrium, with today's spillovers as part of its fundamentals."""
    held = {own: getattr(base, level) for _, level, own, _ in _GROUPS if own in vars(base)}
    params = base.params.replace(lambda_=0.0, eta=0.0)
    return dataclasses.replace(base, **held, params=params, origins=())


def compared(
    new: "Changed", plain: "Changed", supply_elasticity: Vector, tolerance: Scalar
) -> WithoutSpillovers:
    """From the results with and without spillovers."""
    results, welfare = (new.baseline, new, plain), welfare_of(new)

    def compare(
        old: dict, new: dict, plain: dict, mean: Params, elasticity: Vector, tolerance: Scalar
    ) -> tuple:
        xp = library_for(old["utility"], new["utility"], plain["utility"], tolerance)
        noise = 100 * xp.maximum(tolerance, 1e-8)  # smaller changes may be the solver's own
        blocks, share = _multiplied_blocks(old, new, plain, noise, xp)
        size = xp.ones(())
        if welfare == "population":
            people = old["residents"] + old["workers"]
            size = _size_multiplier(mean, people @ elasticity / people.sum(), xp)
        gain, plain_gain = (xp.log(each[welfare] / old[welfare]) for each in (new, plain))
        # Whether the gain lies outside half to twice that without feedback between blocks.
        is_far = xp.abs(gain - 1.25 * size * plain_gain) > 0.75 * size * xp.abs(plain_gain)
        matters = (xp.abs(gain) > noise) & ((size > _MULTIPLIED) | (is_far & (share >= _SOME)))
        ratios = (plain[name] / old[name] for name in ("utility", "population"))
        return *ratios, blocks, share, size, matters | (share >= _MANY)

    fields = ({name: getattr(each, name) for name in _COMPARED} for each in results)
    mean = mean_params(additions_of(new).worker_types or (), new.params)
    return WithoutSpillovers(*in_numpy(compare, *fields, mean, supply_elasticity, tolerance))


def _multiplied_blocks(
    old: dict, new: dict, plain: dict, noise: Scalar, xp: ModuleType
) -> tuple[Mask, Array]:
    """A change is measured against the block's without spillovers, or against a typical block's.

    The typical change includes what comes from the neighbours' spillovers, as when a line brings
    them nearer. That is the shock's own effect, and no feedback.
    """
    weights, changes, direct, nearby = [], [], [], []
    for people, level, own, elasticity in _GROUPS:
        is_kept = (old[people] > 0) & (new[people] > 0) & (plain[people] > 0)
        weight = is_kept * old[people] / old[people].sum()
        before, *after = (safe_log(each[people] / each[people].sum()) for each in (old, new, plain))
        # The log of density nearby, over the block's own people.
        old_rest, new_rest = (
            safe_divide(safe_log(safe_divide(each[level], each[own])), strength)
            - (strength != 0) * safe_log(each[people])
            for each in (old, new)
            for strength in [getattr(each["params"], elasticity)]
        )
        weights.append(weight)
        changes.append([is_kept * xp.abs(each - before) for each in after])
        direct.append(xp.sqrt(weight @ changes[-1][1] ** 2))
        nearby.append(weight @ xp.abs(new_rest - old_rest))
    typical = xp.maximum(*direct) + xp.maximum(*nearby) + noise
    homes, jobs = (full > _MULTIPLIED * xp.maximum(alone, typical) for full, alone in changes)
    blocks = homes | jobs
    return blocks, xp.maximum(*(weight @ blocks for weight in weights))


def _size_multiplier(params: Params, supply_elasticity: Scalar, xp: ModuleType) -> Array:
    """Growth stops when utility has fallen back, which takes more people if spillovers lift it."""
    none = eqx.tree_at(lambda p: (p.lambda_, p.eta), params, (0.0, 0.0))
    alone, full = (equations.returns_to_population(p, supply_elasticity) for p in (none, params))
    return alone / xp.minimum(full, -1e-12)


def unless_dominated(new: "Changed", borrowed: Sequence[str], is_judged: Array) -> "Changed":
    """Refuse a result that these borrowed elasticities dominate, or under a trace make it NaN."""
    assert new.without_spillovers is not None
    dominated = new.without_spillovers.dominated
    if not is_traced(dominated):
        if dominated:
            raise _borrowed_refusal(constant(new), borrowed)
        return new
    kept = {*Located.__dataclass_fields__, "residual", "steps", "converged"}
    levels = {
        name: value
        for name, value in vars(new).items()
        if isinstance(value, jax.Array | dict) and name not in kept
    }
    is_sound = is_judged & ~dominated
    levels = nan_unless(is_sound, levels)
    return dataclasses.replace(new, **levels, converged=new.converged & is_sound)


def dominance(new: "Changed") -> str:
    """Why spillovers dominate a counterfactual."""
    found = new.without_spillovers
    assert found is not None
    if found.size_multiplier > _MULTIPLIED:
        return (
            "An open city with this floor supply is close to having no stable size, and feedback "
            f"multiplies its growth {float(found.size_multiplier):.3g} times."
        )
    largest = np.argsort(-np.asarray(new.baseline.workers + new.baseline.residents), kind="stable")
    blocks = largest[np.asarray(found.blocks)[largest]]
    return (
        f"Their feedback multiplies the change over {_MULTIPLIED:g} times in "
        f"block{'s' * (len(blocks) > 1)} {block_names(new.ids, blocks)}, with "
        f"{float(found.share):.0%} of the city's workers or residents."
    )


def _borrowed_refusal(new: "Changed", borrowed: Sequence[str]) -> InputError:
    """The error for a counterfactual that these borrowed elasticities dominate."""
    name = welfare_of(new)
    plain = float(getattr(new.without_spillovers, f"{name}_ratio")) - 1

    def stating(values: dict[str, str]) -> str:
        in_python = ", ".join(f"{key}={value}" for key, value in values.items())
        # `base.params` lacks each type's fitted nu, and would state Berlin's in its place.
        given = "the params that you gave it, and " if new.types else "base.params"
        return worded(
            python=f"invert the city with {given}.replace({in_python})",
            command=" ".join(f"--set {key.rstrip('_')}={value}" for key, value in values.items()),
        )

    berlin = {key: f"{float(getattr(new.params, key)):g}" for key in borrowed}
    return InputError(
        "This result would be dominated by spillovers that are borrowed from Berlin's city blocks. "
        f"{dominance(new)} Without spillovers, {name} changes by {plain:+.3%}. State the "
        f"spillovers that hold for your zones. For none: {stating(dict.fromkeys(borrowed, '0'))}. "
        f"To keep Berlin's all the same: {stating(berlin)}."
    )


def unjudged_refusal(error: ConvergenceError, borrowed: Sequence[str]) -> ConvergenceError:
    """The error for a counterfactual whose borrowed spillovers cannot be weighed."""
    return ConvergenceError(
        "This result rests on spillovers that are borrowed from Berlin, and the same shock could "
        f"not be solved without them to see how much. State {' and '.join(borrowed)}. {error}"
    )
