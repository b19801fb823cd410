"""The covariance of parameters, and counterfactuals at random draws of them."""

from collections.abc import Callable, Iterable, Sequence

import jax
import numpy as np
import pandas as pd
from jax import lax
from jaxtyping import Array

from ..advice import option
from ..city.data import additions_of
from ..city.equilibrium import counterfactual
from ..city.params import Params
from ..city.parts.core import Columns
from ..city.parts.variant import Fields
from ..city.results import Counterfactual
from ..errors import ConvergenceError, InputError, first_few, notice
from ..estimation.gmm.results import Estimate
from ..numerics import memory
from ..numerics.compiling.programs import program
from .linearisation import PARAMETERS, SolvedShock
from .outcomes import Outcome

# A batch runs until its slowest member ends, so a larger one gains little.
_LARGEST_BATCH = 16
_ROUNDING = 1e-6
# From so many draws on, chance alone hardly ever halves or doubles a standard error.
_ENOUGH_DRAWS = 30


def checked_covariance(
    source: Estimate | pd.DataFrame, params: Params, known: Sequence[str] = PARAMETERS
) -> pd.DataFrame:
    """The labelled covariance of an estimate, or a table itself, for results at `params`."""
    if isinstance(source, Estimate):
        if not source.converged:
            raise ConvergenceError("The estimate did not converge, so it gives no intervals.")
        check_centre(source.params, source.free, params, "Start from invert(city, fit.params).")
        warn_of_doubts(source.procedure, source.flags)
        source = source.covariance
    if not isinstance(source, pd.DataFrame):
        raise InputError(
            "Intervals need the result of `estimate`, or a covariance as a pandas DataFrame with "
            "the parameters' names on both sides."
        )
    names = list(source.index)
    unknown = [name for name in (*names, *source.columns) if name not in known]
    if unknown:
        raise InputError(
            f"The covariance names {unknown[0]!r}, which is no parameter. Use {', '.join(known)}."
        )
    if not names or sorted(set(names)) != sorted(source.columns) or source.index.has_duplicates:
        raise InputError("The covariance must name the same parameters, once each, on both sides.")
    matrix = source[names].apply(pd.to_numeric, errors="coerce").to_numpy(float)
    variances = np.diag(matrix)
    if not np.isfinite(variances).all():
        raise InputError(
            f"The variance of {names[np.argmin(np.isfinite(variances))]} is not a finite number, "
            "as happens when the data do not identify it. Estimate again with it held fixed."
        )
    correlation, _ = _standardised(matrix)
    if (
        not np.allclose(correlation, correlation.T, rtol=0, atol=_ROUNDING)
        or not np.isfinite(correlation).all()
        or np.linalg.eigvalsh(correlation)[0] < -_ROUNDING
    ):
        raise InputError("The covariance must be finite, symmetric and positive semi-definite.")
    return pd.DataFrame(matrix, names, names)


def warn_of_doubts(procedure: str, flagged: Iterable[str]) -> None:
    """Intervals on outcomes are no better than the covariance that they come from."""
    if procedure == "paper":
        notice(
            "The covariance is from the paper's procedure, as in the first release, and intervals "
            "from it may be too narrow. Estimate again with the default procedure."
        )
    names = list(flagged)
    if names:
        notice(f"The estimate of {first_few(names, 6)} is flagged, so the intervals may mislead.")


def check_centre(estimates: Params, free: Iterable[str], params: Params, fix: str) -> None:
    """A covariance says nothing of results that were found with other values."""
    for name in free:
        estimated, used = float(getattr(estimates, name)), float(getattr(params, name))
        if not np.isclose(estimated, used, rtol=1e-9, atol=0):
            raise InputError(
                f"The estimate of {name} is {estimated}, but the city's {name} is {used}. {fix}"
            )


def _standardised(covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    errors = np.sqrt(np.abs(np.diag(covariance)))
    units = np.where(errors > 0, errors, 1)
    return covariance / np.outer(units, units), errors


def draw_parameters(centre: Columns, covariance: pd.DataFrame, count: int, seed: int) -> np.ndarray:
    """Normal draws, one to a row. Asking for more leaves the first ones as they were."""
    correlation, errors = _standardised(covariance.to_numpy())
    sizes, axes = np.linalg.eigh(correlation)
    root = (axes * np.sqrt(np.maximum(sizes, 0))) @ axes.T
    noise = np.random.default_rng(seed).standard_normal((count, len(errors)))
    draws = np.tile(np.array(list(centre.values()), float), (count, 1))
    draws[:, [list(centre).index(name) for name in covariance.index]] += noise @ root * errors
    return draws


def batch_size(blocks: int, observed_pairs: int = 0) -> int:
    """Each draw stores its own three kernels, and makes them from as much again."""
    each = 48 * (blocks**2 + observed_pairs) + memory.BYTES_PER_ROW * blocks
    return int(np.clip(memory.kernel_budget() / 4 // each, 1, _LARGEST_BATCH))


def solve_draws(
    solved: SolvedShock,
    draws: np.ndarray,
    outcomes: Sequence[Outcome],
    reinvert: bool,
    progress: Callable[[str], None],
) -> tuple[list[np.ndarray], np.ndarray]:
    """Each outcome with a row for each draw, and which draws converged."""
    factors = [additions_of(each).pair_factors for each in solved.base.groups()]
    listed = sum(each.ratios.values.size for each in factors if each is not None)
    size = max(1, batch_size(solved.base.size, listed) // len(factors))
    batches = []
    for start in range(0, len(draws), size):
        progress(f"Solving draw {start + 1:,} of {len(draws):,}")
        # The last batch is filled up with its last draw, so that it has the compiled shape.
        rows = np.minimum(start + np.arange(size), len(draws) - 1)
        results = _solve_batch(solved, draws[rows], reinvert=reinvert)
        values = [np.asarray(jax.vmap(outcome.function)(results)) for outcome in outcomes]
        batches.append([np.asarray(results.converged), *values])
    converged, *values = (np.concatenate(part)[: len(draws)] for part in zip(*batches, strict=True))
    return values, converged


def with_draws(
    table: pd.DataFrame, values: list[np.ndarray], converged: np.ndarray, tails: Sequence[float]
) -> pd.DataFrame:
    """The delta method's table, with the spread and the quantiles of the draws beside it."""
    kept, count = np.column_stack(values)[converged], len(converged)
    failed = count - len(kept)
    report = f"{failed:,} of {count:,} draws had a parameter out of range, or did not converge."
    if len(kept) < 2:
        raise ConvergenceError(f"{report} Check the covariance, or raise {option('max_steps')}.")
    # Draws fail in the tails, and the quantiles of the rest would make too narrow an interval.
    is_cut = failed > count * (1 - tails[1] + tails[0])
    if failed:
        left = " They are too many for an interval from draws, which is left empty." * is_cut
        notice(f"{report} The spread of the draws is that of the rest.{left}")
    spread, errors = kept.std(axis=0, ddof=1), table["standard_error"]
    apart = np.maximum(spread, errors) > 2 * np.minimum(spread, errors) + _ROUNDING
    if len(kept) >= _ENOUGH_DRAWS and apart.any():
        rows = (f"{outcome} {block}".strip() for outcome, block in table.index[apart])
        notice(
            f"The standard errors from draws and from the delta method differ more than twofold "
            f"for {first_few(rows, 3)}. These outcomes are far from linear: use the draws."
        )
    lower, upper = (np.nan, np.nan) if is_cut else np.quantile(kept, tails, axis=0)
    table = table.assign(draws_standard_error=spread, draws_lower=lower, draws_upper=upper)
    return table.assign(draws=count, failed_draws=failed)


@program(static_argnames="reinvert", quick=0)  # hundreds of solves repay the optimiser
def _solve_batch(solved: SolvedShock, draws: Array, reinvert: bool) -> Counterfactual:
    limits: Fields = {"tolerance": solved.tolerance, "max_steps": solved.max_steps}

    def solve(parameters: Array) -> Counterfactual:
        moved, params = solved.at(parameters)
        shock, supply = moved.shock, moved.supply_elasticity
        base = (
            moved.inverted_again(params)
            if reinvert
            else counterfactual(moved.base, params=params, **limits)
        )
        closure = solved.new.closure
        return counterfactual(base, shock, closure, floor_supply_elasticity=supply, **limits)

    # Under `vmap` both sides of a branch run, which a lone draw need not pay for.
    return jax.vmap(solve)(draws) if len(draws) > 1 else lax.map(solve, draws)
