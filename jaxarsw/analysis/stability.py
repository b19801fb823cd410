"""Whether an equilibrium withstands a small push, and whether large ones lead to others."""

import dataclasses
from collections.abc import Callable
from typing import Any, Literal

import jax.numpy as jnp
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .. import display
from ..city.checks import block_names
from ..city.economy import Economy
from ..city.equilibrium import MAX_STEPS, settle
from ..city.feedback import dominance
from ..city.parts.budget import Budget
from ..city.parts.core import Firms, Households
from ..city.provenance import spillovers_of
from ..city.results import Counterfactual, Equilibrium, Inversion
from ..city.shock import Shock, with_budget
from ..errors import ConvergenceError, InputError, notice
from ..inputs.limits import MOST_STARTS, TOLERANCE, whole_number
from ..numerics.kernels.costs import take_column
from ..numerics.unknowns import Unknowns
from ..result import Figure, Result, on_demand
from .linearisation import SolvedShock
from .spectrum import leading_mode

# Above this eigenvalue, a gap closes twenty times more slowly than it would without feedback.
NEAR_TIPPING = -0.05
# The typical push on a block's spillovers at a start, in logs of the block's pull on people.
_PUSH = 3.0
_PEOPLE = ("residents", "workers")


@dataclasses.dataclass(frozen=True, eq=False)
class Found:
    result: Counterfactual
    eigenvalue: complex
    shares: np.ndarray  # of each block in the eigenvector
    slowness: float  # by which the adjustment of types' relative wages is divided

    @classmethod
    def at(
        cls,
        shown: Counterfactual,
        tested: Equilibrium,
        economy: Economy,
        progress: Callable[[str], None],
    ) -> "Found":
        slowness = 1 if economy.types is None else economy.types.wage_slowness(economy.params)
        return cls(shown, *leading_mode(tested, economy, progress), float(slowness))

    @property
    def is_near_tipping(self) -> bool:
        """Relative wages may settle at 1 / slowness with no feedback at all."""
        return max(NEAR_TIPPING, -0.5 / self.slowness) < self.eigenvalue.real < 0

    def facts(self) -> str:
        largest = np.argsort(-self.shares, kind="stable")[:3]
        moved = largest[self.shares[largest] >= self.shares.max() / 10]
        blocks = block_names(self.result.ids, moved)
        return (
            f"the leading eigenvalue is {self.eigenvalue.real:.3g}, and block {blocks} moves most"
        )


@dataclasses.dataclass(frozen=True, repr=False)
class Stability(Result):
    """The result of `stability`: a report on the first of `equilibria`."""

    _found: tuple[Found, ...]
    _ends: tuple[int | None, ...]  # the equilibrium that each start reached, if any
    _before: Found | None = None  # the baseline, where there is a shock and it can be tested

    @property
    def eigenvalue(self) -> float:
        """The largest real part. A small push grows at this rate, so a stable city's is below 0."""
        return self._found[0].eigenvalue.real

    @property
    def stable(self) -> bool:
        """Whether the equilibrium after the shock withstands a small push."""
        return self.eigenvalue < 0

    @property
    def eigenvalue_before(self) -> float | None:
        """The same for the city before the shock. None if there is no shock, or no times for it."""
        return None if self._before is None else self._before.eigenvalue.real

    @property
    def tipped(self) -> bool:
        """Whether either equilibrium is unstable, or spillovers empty or fill some block."""
        return not self.stable or (self.eigenvalue_before or 0) > 0 or self._jumped

    @property
    def _jumped(self) -> bool:
        tipping = self.equilibria[0].tipping
        return tipping is not None and bool(tipping.jumped)

    @property
    def equilibria(self) -> tuple[Counterfactual, ...]:
        """The counterfactual itself, and then any other equilibria that the search found."""
        return tuple(found.result for found in self._found)

    @property
    def mode(self) -> pd.Series:
        """Each block's share in the push that fades most slowly."""
        return pd.Series(self._found[0].shares, self.equilibria[0].index, name="share")

    @property
    def warnings(self) -> list[str]:
        """What is doubtful about the equilibrium, as sentences."""
        facts, lines = self._found[0].facts(), []
        if self._before is not None and self._before.eigenvalue.real > 0:
            lines.append(
                f"The city is unstable before the shock: {self._before.facts()}. The changes are "
                "therefore not the shock's alone."
            )
        if not self.stable:
            lines.append(
                f"The equilibrium is unstable: {facts}. Any shock can lead far away, and "
                "derivatives do not describe what follows."
            )
        elif self._found[0].is_near_tipping:
            lines.append(
                f"The equilibrium is near tipping: {facts}. A slightly different shock or "
                "parameter can lead to a very different city, which derivatives do not see."
            )
        if len(self._found) > 1:
            lines.append(f"The same fundamentals support at least {len(self._found):,} equilibria.")
        failed = self._ends.count(None)
        if failed:
            lines.append(f"{failed:,} of {len(self._ends):,} starts did not converge.")
        return lines

    def to_frame(self) -> pd.DataFrame:
        """A row for each equilibrium, with the share of people placed otherwise than in row 0."""
        first = self.equilibria[0]
        rows = [
            {
                "starts": self._ends.count(index),
                "eigenvalue": found.eigenvalue.real,
                "utility_ratio": float(found.result.ratio("utility")),
                "population_ratio": float(found.result.ratio("population")),
            }
            | {f"{name}_moved": _gaps(found.result, first, name).sum() / 2 for name in _PEOPLE}
            for index, found in enumerate(self._found)
        ]
        return pd.DataFrame(rows).rename_axis("equilibrium")

    def summary(self) -> dict[str, Any]:
        """The eigenvalues, the verdicts and the counts of starts, as plain Python values."""
        return {
            "eigenvalue": self.eigenvalue,
            "eigenvalue_imaginary": self._found[0].eigenvalue.imag,
            "stable": self.stable,
            "eigenvalue_before": self.eigenvalue_before,
            "tipped": self.tipped,
            "near_tipping": self._found[0].is_near_tipping,
            "starts": len(self._ends),
            "failed_starts": self._ends.count(None),
            "equilibria": len(self._found),
        }

    def plot(self) -> Figure:
        """A matplotlib figure of the leading eigenvalues, and of the blocks that move most."""
        return on_demand("report.analysis", "stability")(self)

    def _repr_html_(self) -> str:
        title, *lines = repr(self).splitlines()
        verdicts = [line for line in lines if line.endswith(".")]
        return display.html(title, display.table(self.to_frame()), notes=verdicts)

    def __repr__(self) -> str:
        state = "Stable" if self.stable else "Unstable"
        state += ", but near tipping" * self.summary()["near_tipping"]
        lines = [f"{state}: the leading eigenvalue is {self.eigenvalue:.4g}."]
        before = self.eigenvalue_before
        if before is not None:
            was = "stable" if before < 0 else "unstable"
            lines = [
                f"After the shock, {lines[0][0].lower()}{lines[0][1:]}",
                f"Before the shock, {was}: the leading eigenvalue is {before:.4g}.",
            ]
            if self._jumped or before > 0:
                lines.insert(0, "The city tips, so the changes are not the shock's alone.")
        if spillovers_of(self.equilibria[0]).get("spillovers_dominate"):
            lines.append(f"Spillovers dominate the result. {dominance(self.equilibria[0])}")
        if self._ends:
            lines.append(
                f"Of {len(self._ends):,} starts, {self._ends.count(0):,} came back to this "
                f"equilibrium (0), and {self._ends.count(None):,} did not converge."
            )
            lines.append(self.to_frame().to_string(float_format="{:.5g}".format, max_rows=20))
        return "\n".join(lines)


def stability(
    base: Equilibrium,
    shock: Shock | None = None,
    closure: Literal["closed", "open"] = "closed",
    *,
    floor_supply_elasticity: ArrayLike = 0.0,
    budget: Budget | None = None,
    starts: int = 0,
    seed: int = 0,
    tolerance: float = TOLERANCE,
    max_steps: int = MAX_STEPS,
    progress: Callable[[str], None] | None = None,
) -> Stability:
    """The stability of `counterfactual(base, shock, closure)`, and of `base` before the shock.

    Args:
        base: The result of `invert`, or another equilibrium.
        shock: What changes. Without one, `base` itself is tested.
        closure: "closed" keeps the population, and "open" keeps utility.
        floor_supply_elasticity: How floor space responds to its price: one number, or one for each
            block.
        budget: The same as the shock's `budget`.
        starts: The number of random starts from which damped iteration looks for other equilibria.
        seed: The seed of those starts.
        tolerance: The largest residual of the equilibrium conditions that is accepted.
        max_steps: The most steps that one solve may take.
        progress: Called with a line of text at each stage of the work.

    Returns:
        The leading eigenvalue, the blocks that it moves, and the equilibria that were found.

    Raises:
        InputError: If an argument cannot be used.
        ConvergenceError: If the counterfactual or its eigenvalue is not found.

    Examples:
        >>> import jaxarsw as arsw
        >>> city = arsw.synthetic_city(40)
        >>> base = arsw.invert(city)
        >>> arsw.stability(base).stable
        True
    """
    starts, seed = checked_starts(starts, seed)
    shock = with_budget(shock, budget)
    # This is how a user looks into a result that was refused, so no origin counts in the solve.
    bare = dataclasses.replace(base, origins=()) if isinstance(base, Equilibrium) else base
    for name in ("traffic", "modes"):
        if starts and getattr(base, name, None) is not None:
            raise InputError(
                f"With {name}, other equilibria are not searched for. Leave out starts."
            )
    solved, _ = SolvedShock.of(
        bare, shock, closure, floor_supply_elasticity, (tolerance, max_steps)
    )
    new = dataclasses.replace(solved.new, origins=base.origins)
    solved = dataclasses.replace(solved, new=new)
    return stability_of(solved, starts, seed, progress or (lambda _: None))


def stability_of(
    solved: SolvedShock, starts: int, seed: int, progress: Callable[[str], None]
) -> Stability:
    economy = solved.economy()
    results, random = [solved.new], np.random.default_rng(seed)
    limits = float(solved.tolerance), int(solved.max_steps)
    ends: list[int | None] = []
    for start in range(starts):
        progress(f"Solving from start {start + 1:,} of {starts:,}")
        point = _pushed(solved.new, economy, random, regional=start % 2 == 1)
        try:
            fields = settle(economy, point, solved.base, limits)
        except ConvergenceError:
            ends.append(None)
            continue
        end = dataclasses.replace(solved.new, **fields, tipping=None, without_spillovers=None)
        same = (at for at, known in enumerate(results) if _alike(end, known, limits[0]))
        ends.append(next(same, len(results)))
        if ends[-1] == len(results):
            results.append(end)
    found = (Found.at(result, result, economy, progress) for result in results)
    report = Stability(tuple(found), tuple(ends), _baseline(solved, progress))
    for warning in report.warnings:
        notice(warning)
    return report


def _baseline(solved: SolvedShock, progress: Callable[[str], None]) -> Found | None:
    base, new = solved.base, solved.new
    if not isinstance(base, Inversion) or new.steps == 0:  # no step, so no shock
        return None
    economy = Economy.after(base, None, new.closure, solved.supply_elasticity)
    return Found.at(new, base, economy, progress)


def _pushed(
    result: Equilibrium,
    economy: Economy,
    random: np.random.Generator,
    regional: bool,
) -> Unknowns:
    """Random spillovers: block by block, or favouring the surroundings of one block."""
    pushes = random.standard_normal((2, result.size))
    if regional:
        hubs = random.choice(np.flatnonzero(result.floor_space), 2)
        times = np.array([take_column(economy.travel.minutes, jnp.asarray(hub)) for hub in hubs])
        nearer = np.argsort(np.argsort(times, axis=1, kind="stable"), axis=1) / result.size
        pushes = 2 * np.exp(-nearer / random.uniform(0.02, 0.3))
    point = economy.unknowns_at(result).by_name()
    for name, push in zip((Firms.unknown, Households.unknown), pushes, strict=True):
        point[name] += _PUSH / economy.params.epsilon * push
    for each in result.worker_types or ():
        if each.taste_for:
            point[each.key("sorting")] += (
                _PUSH / economy.params.epsilon * random.standard_normal(result.size)
            )
    return Unknowns.of(point)


def _gaps(one: Equilibrium, other: Equilibrium, name: str) -> np.ndarray:
    """The difference in each block's share of residents or of workers."""
    first, second = (np.asarray(getattr(r, name)) / float(r.population) for r in (one, other))
    return np.abs(first - second)


def _alike(one: Equilibrium, other: Equilibrium, tolerance: float) -> bool:
    # Near tipping, the error of a solve can be many times its residual.
    limit = max(1e-3, 1e3 * tolerance) / one.size
    return all(_gaps(one, other, name).max() < limit for name in _PEOPLE)


def checked_starts(starts: int, seed: int) -> tuple[int, int]:
    return whole_number("starts", starts, 0, MOST_STARTS), whole_number("seed", seed, 0)
