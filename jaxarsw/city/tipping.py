"""Whether an answer reflects tipping, and not the shock. Both city models use this."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..advice import worded
from ..errors import notice
from ..numerics.arrays import Mask, Vector, as_float64, in_numpy, is_traced, safe_divide, safe_log
from ..numerics.compiling.programs import program
from ..numerics.growth import Growth, Sketched, fastest_growth
from ..numerics.roots import constant
from ..numerics.unknowns import Unknowns
from . import equations
from .checks import Ids, block_names
from .padding import Padding
from .params import Params

if TYPE_CHECKING:
    from .economy import Economy
    from .results import CityResult

# A block has tipped if its share of people has changed by this factor, and its spillovers did
# this many times as much to bring that about as everything else that pushed the same way.
_FACTOR, _FEEDBACK = 10.0, 4.0
# A block is named for an unstable push if it has this share of the largest block's part in it.
_PART_IN_PUSH = 0.1


class Tipping(eqx.Module):
    """What a solve found out about tipping. Every field is an array, so it works under `vmap`.

    Attributes:
        unstable_before: Whether a small push would have led the baseline away, with no shock.
        unstable_after: Whether a small push would lead the result away.
        blocks: True for each block that lost or gained nearly all of its residents or workers
            through spillovers. If none did, those that such a push moves most.
        jumped: Whether some block did lose or gain so many.
        share: The share of the city's residents, or of its workers, that this concerns in those
            blocks: the larger of the two, before or after.
    """

    unstable_before: Array
    unstable_after: Array
    jumped: Array
    blocks: Mask
    share: Array

    @property
    def tipped(self) -> Array:
        """Whether the result should not be read as the effect of the shock alone."""
        flags = (self.unstable_before, self.unstable_after, self.jumped)
        return in_numpy(lambda before, after, jumped: before | after | jumped, *flags)

    def summary(self, ids: Ids) -> dict[str, Any]:
        """The same facts as plain Python values, with the blocks' ids and the notice.

        Args:
            ids: The result's ids. With None, blocks are named by position.

        Returns:
            The flags, the share, the blocks and the message, by name.
        """
        flags = ("tipped", "unstable_before", "unstable_after")
        return {name: bool(getattr(self, name)) for name in flags} | {
            "share": float(self.share),
            "blocks": [ids[at] if ids else int(at) for at in np.flatnonzero(self.blocks)],
            "message": self.message(ids),
        }

    def message(self, ids: Ids) -> str:
        """What to tell the user, which is nothing for an ordinary result.

        Args:
            ids: The result's ids. With None, blocks are named by position.

        Returns:
            The finding and its likely cause, or an empty text.
        """
        if not self.tipped:
            return ""
        blocks = np.asarray(self.blocks)
        named = f"block{'s' * int(blocks.sum() > 1)} {block_names(ids, blocks)}"
        percent = np.format_float_positional(100 * float(self.share), 2, False, False, "-")
        where = f"{named}, which concerns {percent}% of the city's residents or workers"
        findings = [
            "The city before the shock is an unstable equilibrium at these parameters, so the "
            "least push sets it moving, and the changes are not the shock's alone."
            * bool(self.unstable_before),
            "The equilibrium found is unstable: the least push would lead away from it."
            * bool(self.unstable_after),
            f"The city tips: spillovers empty or fill {where}."
            if self.jumped
            else f"The push that grows fastest moves {where}.",
        ]
        return " ".join(filter(None, findings)) + (
            " The likely cause is zones that live on their own spillovers, as zones much coarser "
            "than city blocks do. Try weaker or wider spillovers, or none; "
            f"{worded(python='`stability`', command='jaxarsw stability')} tells more."
        )


class Rest(NamedTuple):
    """An economy, and a point at which its conditions hold."""

    economy: "Economy"
    point: Unknowns
    sketched: Sketched | None = None


def growths(before: Rest | None, after: Rest | None) -> Sequence[Growth | None]:
    """Test both equilibria for instability. None is known to be stable."""
    before, after = constant((before, after))
    ends = [rest.point for rest in (before, after) if rest is not None]
    return [None if rest is None else _growth(rest, ends[0], ends[-1]) for rest in (before, after)]


@program
def _growth(rest: Rest, start: Unknowns, end: Unknowns) -> Growth:
    economy, point, sketched = rest
    # If the solve left an unstable point, it did so along the push that is sought.
    moved = {name: end[name] - start[name] for name in start.by_name() if name in end.by_name()}
    hint = Unknowns.of({name: moved.get(name, 0 * at) for name, at in point.by_name().items()})
    return fastest_growth(*economy.system(), point, hint, economy.stable_damping(), sketched)


def tipping_between(
    tests: Sequence[Growth | None],
    results: tuple["CityResult", "CityResult"],
    padding: Padding,
    inherited: Tipping | None = None,
) -> Tipping:
    """Judge both results, and outside a trace give a notice.

    A baseline that no longer has its travel times passes the test of its own solve, `inherited`.
    """
    compared = [
        [Outcomes(*(getattr(group, name) for name in Outcomes._fields)) for group in each.groups()]
        for each in results
    ]
    tipping = padding.trimmed(_judge(*padding.blocks(as_float64(constant(compared))), *tests))
    if inherited is not None:
        tipping = eqx.tree_at(lambda t: t.unstable_before, tipping, inherited.unstable_after)
    if not is_traced(tipping) and tipping.tipped:
        notice(tipping.message(results[1].ids))
    return tipping


class Outcomes(NamedTuple):
    """What is compared between two results."""

    floor_price: Vector
    workers: Vector
    residents: Vector
    productivity: Vector
    production_fundamentals: Vector
    amenity: Vector
    residential_fundamentals: Vector
    params: Params


class _Group(NamedTuple):
    """Residents or workers, with the logs of two parts of each block's pull on them."""

    people: Vector
    spillover: Vector
    price: Vector


def _groups(city: Outcomes, p: Params) -> tuple[_Group, _Group]:
    """Spillovers are taken at the elasticities in `p`, since a change in those is no feedback."""
    log_price, own, zero = safe_log(city.floor_price), city.params, jnp.zeros(())
    jobs = safe_log(safe_divide(city.productivity, city.production_fundamentals))
    homes = safe_log(safe_divide(city.amenity, city.residential_fundamentals))
    jobs *= safe_divide(p.lambda_, own.lambda_)
    homes *= jnp.where(own.eta == 0, 1, safe_divide(p.eta, own.eta))  # sorting remains

    def on_workers(log_productivity: Vector, log_price: Vector) -> Vector:
        log_wage = equations.log_zero_profit_wage(log_productivity, log_price, p.alpha)
        return equations.wage_elasticity(p) * log_wage

    def on_residents(log_amenity: Vector, log_price: Vector) -> Vector:
        log_prices = equations.log_cost_of_living(log_price, p.beta)
        return equations.log_home_appeal(log_amenity, log_prices, p.epsilon)

    return (
        _Group(city.workers, on_workers(jobs, zero), on_workers(zero, log_price)),
        _Group(city.residents, on_residents(homes, zero), on_residents(zero, log_price)),
    )


@program
def _judge(
    first: Sequence[Outcomes], last: Sequence[Outcomes], before: Growth | None, after: Growth | None
) -> Tipping:
    """Compare two equilibria, type by type. A growth of None is known to be negative."""
    old: list[_Group] = []
    new: list[_Group] = []
    for start, end in zip(first, last, strict=True):
        lambda_, eta = (
            jnp.where(getattr(start.params, name) == 0, 0, getattr(end.params, name))
            for name in ("lambda_", "eta")
        )  # a spillover that the baseline lacks has no level there to compare with
        common = eqx.tree_at(lambda p: (p.lambda_, p.eta), end.params, (lambda_, eta))
        old += _groups(start, common)
        new += _groups(end, common)
    by_group = [_jumps(*pair) for pair in zip(old, new, strict=True)]
    jumps = jnp.stack(by_group).any(axis=0)
    unstable = [jnp.asarray(False) if test is None else test.grows for test in (before, after)]
    pushed = jnp.zeros_like(jumps)
    for test in (before, after):
        if test is not None:
            part = jnp.sum(test.mode.by_row() ** 2, axis=0)
            pushed |= test.grows & (part >= _PART_IN_PUSH * part.max())
    blocks = jnp.where(jnp.any(jumps), jumps, pushed)
    concerned = 2 * [jnp.where(jnp.any(jumps), own, pushed) for own in by_group]
    people = (group.people / group.people.sum() for group in (*old, *new))
    shares = jnp.stack([each @ where for each, where in zip(people, concerned, strict=True)])
    return Tipping(*unstable, jnp.any(jumps), blocks, shares.max())  # type: ignore[call-arg]


def _jumps(old: _Group, new: _Group) -> Mask:
    present = (old.people > 0) & (new.people > 0)
    weights = jnp.where(present, old.people, 0) / (old.people @ present)

    def relative(change: Vector) -> Vector:
        change = jnp.where(present, change, 0)
        return change - weights @ change

    shares = (safe_log(group.people / group.people.sum()) for group in (new, old))
    change = next(shares) - next(shares)
    spillover, price = relative(new.spillover - old.spillover), relative(new.price - old.price)
    way = jnp.sign(change)
    others = jnp.maximum(way * price, 0) + jnp.maximum(way * (change - spillover - price), 0)
    return present & (jnp.abs(change) > jnp.log(_FACTOR)) & (way * spillover > _FEEDBACK * others)
