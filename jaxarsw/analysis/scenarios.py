"""Many counterfactuals on one baseline, and a table that ranks them."""

import contextlib
import gc
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .. import display
from ..city.data import altered
from ..city.economy import Economy
from ..city.equilibrium import MAX_STEPS, counterfactual
from ..city.feedback import dominance
from ..city.parts.budget import Budget, budget_of
from ..city.parts.core import welfare_of
from ..city.provenance import parameter_lines, parameters_of, spillovers_of
from ..city.results import Counterfactual, Inversion
from ..city.shock import Shock, check_shock, with_budget
from ..errors import ConvergenceError, InputError, about, first_few, notice
from ..inputs.limits import TOLERANCE, solver_limits
from ..numerics.arrays import is_traced
from ..numerics.kernels.multipliers import SMALL
from ..progress import counting
from ..result import Figure, Result, on_demand
from .batched import batch_width, is_batchable, solve_together

Plan = Shock | Callable[[], Shock]
RATIOS = ("utility_ratio", "population_ratio", "floor_price_ratio", "wage_ratio")
# In a smaller city, compiling a batch takes longer than solving its members in turn.
LARGEST_UNBATCHED = SMALL
_FEWEST_BATCHED = 3


@dataclass(frozen=True, eq=False, repr=False)
class Scenarios(Result):
    """The result of `scenarios`. Index it by a name for that scenario's `Counterfactual`.

    Attributes:
        closure: "closed" or "open".
        results: Each scenario that was solved, by name.
        failures: Why each of the others was not, by name.
        refused: Those of the failures whose input or result was refused. The rest did not converge.
    """

    closure: str
    results: dict[str, Counterfactual]
    failures: dict[str, str]
    refused: tuple[str, ...] = ()

    def __getitem__(self, name: str) -> Counterfactual:
        if name in self.failures:
            raise ConvergenceError(f"Scenario {name!r} has no result. {self.failures[name]}")
        if name not in self.results:
            raise InputError(f"There is no scenario {name!r}. Use {first_few(self)}.")
        return self.results[name]

    def __iter__(self) -> Iterator[str]:
        return iter((*self.results, *self.failures))

    def __len__(self) -> int:
        return len(self.results) + len(self.failures)

    @property
    def ranked_by(self) -> str:
        """The column that the closure leaves free: the ratio of utility, or of population."""
        return "population_ratio" if self.closure == "open" else "utility_ratio"

    @property
    def types(self) -> tuple[str, ...]:
        """The names of the types of worker, if any."""
        return next((tuple(new.types) for new in self.results.values()), ())

    def to_frame(self) -> pd.DataFrame:
        """The ranking.

        Returns:
            One row for each scenario, the best first, with ratios of new to old. One that failed
            comes last, with no rank and no numbers, and with the cause under `problem`.
            `without_spillovers` is the ratio that ranks, if spillovers stayed as they were. Each
            type has its own, such as utility_low_ratio, and with a budget there is the `dividend`.
        """
        names = pd.Index(list(self), name="scenario")
        rows = [_ratios(new) for new in self.results.values()]
        frame = pd.DataFrame(rows, list(self.results), self._ratio_names(), float).reindex(names)
        if any(budget_of(new) is not None for new in self.results.values()):
            frame["dividend"] = pd.Series({n: float(x.dividend) for n, x in self.results.items()})
        # Smaller differences are the solver's rounding.
        ranks = frame[self.ranked_by].round(9).rank(method="min", ascending=False)
        frame.insert(0, "rank", ranks.astype("Int64"))
        frame["tipped"] = [name in self.results and bool(self[name].tipped) for name in names]
        frame["converged"] = [name in self.results for name in names]
        frame["problem"] = [self.failures.get(name, "") for name in names]
        about = {name: new.without_spillovers for name, new in self.results.items()}
        known = {name: found for name, found in about.items() if found is not None}
        plain = {name: float(getattr(found, self.ranked_by)) for name, found in known.items()}
        frame["without_spillovers"] = pd.Series(plain, dtype=float)
        frame["spillovers_dominate"] = [n in known and bool(known[n].dominated) for n in names]
        return frame.sort_values("rank", kind="stable")

    def summary(self) -> dict[str, Any]:
        """The ranking as plain Python values.

        Returns:
            The closure, the column that ranks, each solved scenario's figures, and the failures.
        """
        solved = self.to_frame().query("converged").drop(columns=["converged", "problem"])
        about = {"closure": self.closure, "ranked_by": self.ranked_by}
        about |= self._parameters()
        return about | {"scenarios": solved.to_dict("index"), "failures": dict(self.failures)}

    def _ratio_names(self) -> list[str]:
        welfare = self.ranked_by.removesuffix("_ratio")
        return [*RATIOS, *(f"{welfare}_{name}_ratio" for name in self.types)]

    def _parameters(self) -> dict[str, Any]:
        return next(map(parameters_of, self.results.values()), {})

    def plot(self) -> Figure:
        """Draw the ranking.

        Returns:
            A matplotlib figure with bars for welfare, floor prices and wages.
        """
        return on_demand("report.analysis", "scenarios")(self)

    def _printed(self) -> tuple[str, pd.DataFrame, list[str]]:
        frame = self.to_frame()
        table = frame[["rank"]].astype(str).where(frame["converged"], "", axis=0)
        plain = ["without_spillovers"] * any(map(spillovers_of, self.results.values()))
        for name in (*self._ratio_names(), *frame.filter(["dividend"]), *plain):
            changes = (frame[name] - (name != "dividend")).round(9) + 0.0
            texts = ["" if np.isnan(change) else f"{change:+.3%}" for change in changes]
            table[name.removesuffix("_ratio")] = texts
        flags = {"FAILED": ~frame["converged"], "TIPS": frame["tipped"]}
        flags["SPILLOVERS DOMINATE"] = frame["spillovers_dominate"]
        table["note"] = [", ".join(k for k in flags if flags[k][name]) for name in frame.index]
        title = f"{display.counted(len(self), 'scenario')}, {self.closure} city"
        lines = (*parameter_lines(self._parameters()), *self.failures.items())
        return title, table, [f"{name}: {text}" for name, text in lines]

    def __repr__(self) -> str:
        title, table, causes = self._printed()
        return "\n".join([title, table.to_string(index_names=False), *causes])

    def _repr_html_(self) -> str:
        title, table, causes = self._printed()
        return display.html(title, display.table(table), notes=causes)


def scenarios(
    base: Inversion,
    shocks: Mapping[str, Plan],
    closure: str = "closed",
    *,
    floor_supply_elasticity: ArrayLike = 0.0,
    budget: Budget | None = None,
    tolerance: float = TOLERANCE,
    max_steps: int = MAX_STEPS,
    progress: Callable[[str], None] | None = None,
) -> Scenarios:
    """Solve a counterfactual for each of many shocks, and rank them.

    Args:
        base: The result of `invert`.
        shocks: By name, a `Shock` or a function without arguments that makes one. Give new travel
            times as functions, so that only one matrix is held at a time.
        closure: A "closed" city is ranked by utility, and an "open" one by population.
        floor_supply_elasticity: Of floor space to its price: one number, or one for each block.
        budget: For the scenarios whose shock has none of its own.
        tolerance: The largest gap in any equilibrium condition, in logs, that counts as none.
        max_steps: The most steps that one solve may take.
        progress: Called with each line of progress. By default a terminal or notebook shows a bar.

    Returns:
        The ranking and every result. A scenario that cannot be read or solved, or that borrowed
        spillovers dominate, gets a notice and a row without numbers, and does not stop the others.

    Raises:
        InputError: If an argument that all scenarios share cannot be used.

    Examples:
        >>> import jaxarsw as arsw
        >>> base = arsw.invert(arsw.synthetic_city(40))
        >>> plans = {"parks": arsw.Shock(amenity=1.02), "towers": arsw.Shock(floor_space=1.2)}
        >>> list(arsw.scenarios(base, plans).to_frame().index)
        ['towers', 'parks']
    """
    _check(base, shocks)
    Economy.after(
        altered(base, traffic=None, modes=None),
        with_budget(None, budget),
        closure,
        floor_supply_elasticity,
    )
    solver_limits(tolerance, max_steps)
    how: dict[str, Any] = {"tolerance": tolerance, "max_steps": max_steps}
    how["floor_supply_elasticity"] = floor_supply_elasticity
    results: dict[str, Counterfactual] = {}
    failures: dict[str, str] = {}
    refused: list[str] = []
    waiting: dict[str, Shock] = {}
    is_large = base.size > LARGEST_UNBATCHED and base.traffic is None and base.modes is None

    def solve(name: str, given: Plan, may_wait: bool = False) -> None:
        show(len(results) + len(failures), name)
        with _attempt(name, failures, refused):
            shock = _made(given, base)
            shock = with_budget(shock, budget if shock.budget is None else None)
            if may_wait and is_batchable(shock):
                waiting[name] = shock
            else:
                results[name] = counterfactual(base, shock, closure, **how)

    with counting(len(shocks), progress) as show:
        for name, given in shocks.items():
            solve(name, given, may_wait=is_large)
            if is_large and callable(given) and name not in waiting:
                gc.collect()  # in case a cycle holds its matrix
        names = list(waiting)
        width = batch_width(len(names), base.size) if len(names) >= _FEWEST_BATCHED else 1
        for batch in (names[at : at + width] for at in range(0, len(names), width)):
            if width > 1:
                show(len(results) + len(failures), first_few(batch, 3))
                solved = solve_together(base, [waiting[n] for n in batch], width, closure, how)
                results |= {n: new for n, new in zip(batch, solved, strict=True) if new.converged}
            for name in batch:
                tipping = results[name].tipping if name in results else None
                if name not in results:  # alone, a solve that fails says why
                    solve(name, waiting[name])
                elif tipping is not None and tipping.tipped:
                    notice(f"Scenario {name!r}: {tipping.message(base.ids)}")
    for name, new in results.items():
        if spillovers_of(new).get("spillovers_dominate"):
            notice(f"Scenario {name!r} owes its rank to the stated spillovers. {dominance(new)}")
    ordered = {name: results[name] for name in shocks if name in results}
    return Scenarios(closure, ordered, failures, tuple(refused))


def _check(base: Inversion, shocks: Mapping[str, Plan]) -> None:
    if not isinstance(base, Inversion):
        raise InputError("Scenarios start from the result of `invert`.")
    if not isinstance(shocks, Mapping) or not shocks:
        raise InputError('Give at least one scenario by name, as in {"parks": Shock(amenity=1.1)}.')
    for name, given in shocks.items():
        if not isinstance(name, str):
            raise InputError(f"The name of a scenario must be text, and {name!r} is not.")
        if not (isinstance(given, Shock) or callable(given)):
            raise InputError(f"Scenario {name!r} must be a Shock, or a function that makes one.")
    if is_traced((base, list(shocks.values()))):
        raise InputError("A ranking cannot be traced. Use jax.vmap on `counterfactual` instead.")


def _made(given: Plan, base: Inversion) -> Shock:
    shock = given if isinstance(given, Shock) else given()
    if not isinstance(shock, Shock):
        raise InputError(f"Its function gave a {type(shock).__name__}, and not a Shock.")
    check_shock(shock, base)
    return shock


@contextlib.contextmanager
def _attempt(name: str, failures: dict[str, str], refused: list[str]) -> Iterator[None]:
    """Record a failure and go on. Notices are given again with the scenario's name."""
    with about(f"Scenario {name!r}: "):
        try:
            yield
        except (InputError, ConvergenceError, OSError) as error:
            failures[name] = str(error)
            if not isinstance(error, ConvergenceError):
                refused.append(name)
    if name in failures:
        notice(f"Scenario {name!r} failed, and is not ranked. {failures[name]}")


def _ratios(new: Counterfactual) -> list[float]:
    """The price of the old stock of floor space, so that its mix is held, and the mean wage."""
    old = new.baseline
    prices = [np.dot(each.floor_price, old.floor_space) for each in (new, old)]
    wages = [
        np.average(np.asarray(each.wage), weights=np.asarray(each.workers)) for each in (new, old)
    ]
    totals = [float(new.ratio(name)) for name in ("utility", "population")]
    by_type = [float(each.ratio(welfare_of(new))) for each in new.types.values()]
    return [*totals, prices[0] / prices[1], wages[0] / wages[1], *by_type]
