"""The covariance of parameters, and counterfactuals at random draws of them."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TypeAlias

import jax
import numpy as np
import pandas as pd
from jax import lax
from jaxtyping import Array

from ..advice import option, worded
from ..city.data import additions_of
from ..city.equilibrium import counterfactual
from ..city.params import Params
from ..city.parts.core import Columns
from ..city.parts.variant import Fields
from ..city.results import Counterfactual
from ..errors import ConvergenceError, InputError, first_few, notice
from ..estimation.gmm.results import Estimate
from ..estimation.gravity.districts import Epsilon
from ..estimation.gravity.regression import Gravity
from ..numerics import memory
from ..numerics.compiling.programs import program
from .linearisation import PARAMETERS, SolvedShock
from .outcomes import Outcome

# A batch runs until its slowest member ends, so a larger one gains little.
_LARGEST_BATCH = 16
_ROUNDING = 1e-6
# From so many draws on, chance alone hardly ever halves or doubles a standard error.
_ENOUGH_DRAWS = 30
_SAME_NU = 1e-6  # the last digit that `gravity` prints

Uncertain: TypeAlias = Estimate | Gravity | Mapping[str, Gravity] | Epsilon | pd.DataFrame


def covariance_of(source: Uncertain, solved: SolvedShock) -> pd.DataFrame:
    """That of any estimate, which must be of the parameters that the city was solved with."""
    params = solved.new.params
    if isinstance(source, Epsilon):
        if np.isnan(source.standard_error):
            raise InputError(
                "This epsilon has no standard error. Give epsilon_from_wages the result of "
                "gravity as its nu, or the errors of the wages."
            )
        fix = "Invert the city at this epsilon and its nu."
        check_centre(params.replace(epsilon=float(source)), ["epsilon"], params, fix)
        if abs(source.nu - float(params.nu)) > _SAME_NU:
            raise InputError(
                f"epsilon is for nu = {source.nu:.6f}, but the city's is {params.nu:.6f}. {fix}"
            )
        source = source.covariance
    if isinstance(source, Gravity | Mapping):
        source = gravity_covariance(source, solved.parameters())
    return checked_covariance(source, params, solved.names)


def gravity_covariance(source: Gravity | Mapping[str, Gravity], values: Columns) -> pd.DataFrame:
    """Of nu, or of the types' own. Their errors are correlated, since they share their zones."""
    fits = {"nu": source} if isinstance(source, Gravity) else {f"{n}.nu": source[n] for n in source}
    with_own = [name.removesuffix(".nu") for name in values if name.endswith(".nu")]
    if not fits or not fits.keys() <= values.keys():
        advice = "No type has a nu of its own, so give one result of gravity."
        if with_own:
            by_type = worded(python=f'{{"{with_own[0]}": fit}}', command=f"{with_own[0]}=DIR")
            advice = (
                f"Give a result for each of {first_few(with_own, 12)} by name, as in {by_type}."
            )
        raise InputError(f"The city has no {first_few(fits.keys() - values.keys())}. {advice}")
    errors, parts = [], {}
    for name, fit in fits.items():
        if not isinstance(fit, Gravity):
            raise InputError(f"{name} needs a result of gravity, not a {type(fit).__name__}.")
        slope = _slope_in_use(fit, name, float(values[name]))
        errors.append(fit.slopes()[slope][1])
        if len(fits) > 1:
            if fit.influence is None:
                raise InputError(f"The fit of {name} is from an older release. Run gravity again.")
            parts[name] = fit.influence[slope]
    correlation = np.ones((1, 1))
    if parts:
        by_zone = pd.DataFrame(parts).fillna(0.0).to_numpy()
        correlation, _ = _standardised(by_zone.T @ by_zone)
    return pd.DataFrame(correlation * np.outer(errors, errors), list(fits), list(fits))


def _slope_in_use(fit: Gravity, name: str, used: float) -> str:
    gaps = {slope: abs(nu - used) for slope, (nu, _) in fit.slopes().items()}
    nearest = min(gaps, key=gaps.__getitem__)
    if gaps[nearest] > _SAME_NU:
        where = {"nu": "from all pairs", "nu_between_zones": "between different zones"}
        found = " and ".join(f"{nu:.6f} {where[n]}" for n, (nu, _) in fit.slopes().items())
        raise InputError(
            f"Gravity estimates {name} as {found}, but the city's {name} is {used:.6f}. State the "
            "estimate, or leave nu to the inversion, which fits it to the city's own flows by "
            "Poisson between different zones."
        )
    return nearest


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
            "Intervals need the result of `estimate`, `gravity` or `epsilon_from_wages`, or a "
            "covariance as a pandas DataFrame with the parameters' names on both sides."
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
