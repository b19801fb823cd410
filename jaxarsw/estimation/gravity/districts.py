"""What can be learnt from data by district: gravity (supplement A.4.1), and epsilon."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array
from numpy.typing import ArrayLike

from ... import display
from ...city.checks import block_names
from ...city.data import City
from ...city.equations import wage_elasticity
from ...city.inversion import invert
from ...city.params import Params
from ...city.wages import commuting_market
from ...coefficients import Coefficients
from ...errors import InputError, first_few
from ...inputs.labels import one_spelling, plain_index
from ...inputs.names import near_miss, spelt_as
from ...numerics.arrays import Matrix, Vector, is_number, safe_divide, safe_log, scaled_exp
from ...numerics.kernels.exponential import Form
from ...numerics.kernels.multipliers import Kernel
from ...result import Figure, on_demand
from ..by_id import by_id, one_column
from .commutes import COMMUTERS, MINUTES, matrix_pairs
from .regression import Gravity, gravity

COMMUTER_MINUTES = "commuter_time"
EPSILON_RANGE = (1.0, 1000.0)
Labels: TypeAlias = pd.Series | Mapping[str, str] | ArrayLike
ByDistrict: TypeAlias = pd.Series | Mapping[str, float]
_STEP = 1e-4  # relative, for central differences


@dataclass(frozen=True, eq=False, repr=False)
class DistrictGravity(Coefficients):
    """The result of `district_gravity`. Its `params` are the four estimates of nu.

    Attributes:
        nu: The true decay of commuting between blocks, per minute.
        pairs: The commuters between districts, with their minutes averaged over pairs of blocks
            (travel_time) and over commuters (commuter_time).
        estimates: What `to_frame()` returns.
    """

    nu: float
    pairs: pd.DataFrame
    estimates: pd.DataFrame

    def to_frame(self) -> pd.DataFrame:
        """A row for each way to average travel times, and each method of `gravity`."""
        return self.estimates.copy()

    def summary(self) -> dict[str, Any]:
        """The true nu, the number of pairs and each estimate, as plain Python values."""
        estimates = self.estimates.reset_index().to_dict("records")
        return {"nu": self.nu, "pairs": len(self.pairs), "estimates": estimates}

    def plot(self) -> Figure:
        """A matplotlib figure of the four estimates beside the true nu."""
        return on_demand("report.regressions", "district_gravity")(self)

    def _coefficients(self) -> tuple[pd.Series, pd.Series]:
        return self.estimates["nu"], self.estimates["standard_error"]

    def __repr__(self) -> str:
        table = self.estimates.to_string(float_format="{:.4f}".format, na_rep="")
        return f"Gravity between districts, when nu between blocks is {self.nu:g}\n{table}"

    def _repr_html_(self) -> str:
        return display.html(repr(self).splitlines()[0], display.table(self.estimates))


def district_gravity(city: City, district: Labels, *, nu: float) -> DistrictGravity:
    """Sum the model's flows to districts, and see how well gravity between them recovers `nu`.

    Args:
        city: The observed city.
        district: A label for each block: in the city's order, or a Series by id.
        nu: The decay of commuting between blocks, per minute.

    Returns:
        Estimates by both methods of `gravity`, for two ways to average travel times.

    Raises:
        InputError: If a block has no district, or there are too few districts.
        ConvergenceError: If the inversion or a regression does not converge.
    """
    codes, names = _districts(city, district)
    log_omega = _log_omega(city, nu)
    members = jnp.asarray(codes == np.arange(len(names))[:, None], dtype=float)
    data = (jnp.asarray(array) for array in (city.travel_time, city.workers, city.residents))
    flows, flow_minutes, count, minutes = map(np.asarray, _sums(*data, log_omega, members, nu))
    with np.errstate(invalid="ignore"):
        columns = {
            COMMUTERS: flows,
            MINUTES: minutes / count,
            COMMUTER_MINUTES: flow_minutes / flows,
        }
    pairs = matrix_pairs(names, flows > 0, columns)
    fits = {
        mean: pd.concat(
            gravity(
                pairs.assign(**{MINUTES: pairs[column]}), method=method, as_listed=True
            ).to_frame()
            for method in ("ols", "ppml")
        )
        for mean, column in (("block pairs", MINUTES), ("commuters", COMMUTER_MINUTES))
    }
    estimates = pd.concat(fits, names=["time_averaged_over"])
    return DistrictGravity(
        float(nu), pairs, estimates[["nu", "standard_error", "r_squared", "observations"]]
    )


@jax.jit
def _sums(
    travel_time: Matrix,
    workers: Vector,
    residents: Vector,
    log_omega: Vector,
    members: Array,
    nu: Array,
) -> tuple[Array, ...]:
    """By pair of districts: commuters, their minutes, reachable block pairs, and their minutes."""

    def totals(rate: Array, homes: Array, jobs: Array) -> tuple[Array, ...]:
        kernels = (Kernel(travel_time, rate, Form(power=power)) for power in (0, 1))
        return tuple((members * homes) @ kernel.dot(members * jobs).T for kernel in kernels)

    omega, _ = scaled_exp(log_omega, workers > 0)
    appeal = safe_divide(residents, Kernel(travel_time, nu).dot(omega))
    return *totals(nu, appeal, omega), *totals(jnp.zeros(()), residents > 0, workers > 0)


class Epsilon(float):
    """The result of `epsilon_from_wages`: a number, which also knows its uncertainty.

    Args:
        value: Epsilon itself.
        nu: The decay of commuting that it goes with.
        covariance: That of nu and epsilon, labelled on both sides.
    """

    def __new__(cls, value: float, nu: float, covariance: pd.DataFrame) -> "Epsilon":
        return super().__new__(cls, value)

    def __init__(self, value: float, nu: float, covariance: pd.DataFrame) -> None:
        self.nu, self.covariance = nu, covariance

    def __reduce__(self) -> tuple[type, tuple[float, float, pd.DataFrame]]:
        return Epsilon, (float(self), self.nu, self.covariance)

    @property
    def standard_error(self) -> float:
        """By the delta method, from the errors that were given. It is NaN if none was."""
        return float(np.sqrt(self.covariance.at["epsilon", "epsilon"]))


def epsilon_from_wages(
    city: City,
    district: Labels,
    *,
    nu: float | Gravity,
    wages: ByDistrict | None = None,
    log_wage_variance: float | None = None,
    nu_standard_error: float | None = None,
    wage_standard_errors: ByDistrict | None = None,
    variance_standard_error: float | None = None,
) -> Epsilon:
    """The epsilon at which log wages vary across districts as much in the model as in the data.

    These are algorithms 2 and 3 of Ahlfeldt's codebook. Give `wages` or `log_wage_variance`.
    The districts are the whole city and no sample of it, so wages count as exact unless their
    errors are given. Those are taken to be independent of each other and of nu's.

    Args:
        city: The observed city.
        district: A label for each block: in the city's order, or a Series by id.
        nu: The decay of commuting between blocks, per minute. From a result of `gravity`, it is
            the one between different zones, as in `invert`, and comes with its standard error.
        wages: Mean wages by district of work, in any unit.
        log_wage_variance: The variance of their logs over all districts with jobs, divided by their
            number.
        nu_standard_error: That of a `nu` that is given as a number.
        wage_standard_errors: Those of the `wages`, in their unit, as a survey reports them. The
            variance that such noise adds is taken off the observed one.
        variance_standard_error: That of `log_wage_variance`.

    Returns:
        The Fréchet shape epsilon, as a number with a `standard_error`.

    Raises:
        InputError: If no epsilon from 1 to 1,000 matches, or several do.
        ConvergenceError: If the inversion does not converge.
    """
    from scipy.optimize import brentq

    codes, names = _districts(city, district)
    workers = np.asarray(city.workers)
    jobs = pd.Series(np.bincount(codes, workers), names)
    sample, target = _observed(jobs.index[jobs > 0], wages, log_wage_variance)
    if isinstance(nu, Gravity):
        if nu_standard_error is not None:
            raise InputError("The result of gravity has its own error. Drop nu_standard_error.")
        nu, nu_standard_error = next(iter(nu.slopes().values()))
    nu_error = _checked_error(nu_standard_error, "nu_standard_error")
    target_error = _checked_error(variance_standard_error, "variance_standard_error")
    if wage_standard_errors is not None:
        if wages is None or variance_standard_error is not None:
            raise InputError("wage_standard_errors needs wages, and no variance_standard_error.")
        target, target_error = _without_noise(pd.Series(wages, dtype=float), wage_standard_errors)
    rows = names.get_indexer(sample)
    log_omega = np.asarray(_log_omega(city, nu))
    _require_one_market(city, nu, np.isin(codes, rows) & (workers > 0))

    def excess(epsilon: float, log_omega: ArrayLike = log_omega) -> float:
        wage_bill = np.bincount(codes, workers * np.exp(np.asarray(log_omega) / epsilon))
        return float(np.var(np.log(wage_bill[rows] / jobs.to_numpy()[rows])) - target)

    # Means of wages are not a power of omega, so the variance need not fall steadily in epsilon.
    grid = np.geomspace(*EPSILON_RANGE, 400)
    gaps = np.array([excess(epsilon) for epsilon in grid])
    roots = [brentq(excess, *grid[at : at + 2]) for at in np.flatnonzero(np.diff(gaps > 0))]
    if not roots:
        raise InputError(
            f"No epsilon from {grid[0]:g} to {grid[-1]:g} gives a variance of log district wages "
            f"of {target:.4g}: the model's runs from {gaps.min() + target:.4g} to "
            f"{gaps.max() + target:.4g}. Check the wages and nu."
        )
    if len(roots) > 1:
        raise InputError(
            f"epsilon is not identified: {first_few(f'{root:.4g}' for root in roots)} all match "
            "the variance of log district wages. Use more districts."
        )
    found, up, down = float(roots[0]), 1 + _STEP, 1 - _STEP
    by_epsilon = (excess(found * up) - excess(found * down)) / (2 * _STEP * found)
    by_nu = 0.0
    if nu_error:
        more, less = (excess(found, _log_omega(city, nu * factor)) for factor in (up, down))
        by_nu = (more - less) / (2 * _STEP * nu)
    # How far nu and epsilon move with one standard error in nu, and with one in the variance.
    moves = np.array([[nu_error, 0], np.array([-by_nu * nu_error, target_error]) / by_epsilon])
    covariance = pd.DataFrame(moves @ moves.T, ["nu", "epsilon"], ["nu", "epsilon"])
    errors = (nu_standard_error, wage_standard_errors, variance_standard_error)
    is_known = any(each is not None for each in errors)
    return Epsilon(found, float(nu), covariance if is_known else covariance * np.nan)


def _checked_error(error: float | None, name: str) -> float:
    if error is not None and not (is_number(error) and 0 <= error < np.inf):
        raise InputError(f"{name} is {error!r}, but must be a number that is 0 or more.")
    return float(error or 0)


def _without_noise(wages: pd.Series, errors: ByDistrict) -> tuple[float, float]:
    """The variance of log wages less what sampling adds to it, and its standard error."""
    if not isinstance(errors, pd.Series | dict) or pd.Series(errors).index.has_duplicates:
        raise InputError("wage_standard_errors must be a pandas Series with each district once.")
    given = pd.to_numeric(pd.Series(errors), errors="coerce").astype(float)
    districts = pd.Index(spelt_as(wages.index, []))
    shares = given.set_axis(spelt_as(given.index, districts)).reindex(districts) / wages.to_numpy()
    bad = ~(np.isfinite(shares) & (shares >= 0))
    if bad.any():
        raise InputError(
            f"wage_standard_errors: district {first_few(districts[bad])} needs one of 0 or more."
        )
    noise, count = shares.to_numpy() ** 2, len(wages)
    gaps = np.log(wages.to_numpy()) - np.log(wages.to_numpy()).mean()
    variance = np.mean(gaps**2) - noise.mean() * (1 - 1 / count)
    if variance <= 0:
        raise InputError(
            "Wages differ between districts by no more than their standard errors explain, so "
            "they say nothing of epsilon. Check the errors' unit, or use larger districts."
        )
    return float(variance), float(2 * np.sqrt(gaps**2 @ noise) / count)


def _observed(
    with_jobs: pd.Index, wages: ByDistrict | None, variance: float | None
) -> tuple[pd.Index, float]:
    """The districts compared, and the variance of their log wages."""
    if (wages is None) == (variance is None):
        raise InputError("Give either wages or log_wage_variance.")
    sample = with_jobs
    if wages is not None:
        if not isinstance(wages, pd.Series | dict):
            raise InputError("wages must be a pandas Series indexed by district.")
        means = pd.to_numeric(pd.Series(wages), errors="coerce").astype(float)
        sample = pd.Index(spelt_as(means.index, with_jobs))
        for bad, problem in (
            (sample.duplicated(), "is named twice"),
            (~sample.isin(with_jobs), "has no jobs in the city"),
            (~(np.isfinite(means) & (means > 0)), "needs a positive wage"),
        ):
            if bad.any():
                hint = near_miss(sample[bad], with_jobs)
                raise InputError(f"wages: district {first_few(sample[bad])} {problem}.{hint}")
        variance = np.log(means).var(ddof=0)
    if len(sample) < 2:
        raise InputError("A variance of wages needs at least two districts with jobs.")
    if variance is None or not is_number(variance) or variance <= 0:
        raise InputError(f"The variance of log wages is {variance}, but must be a positive number.")
    return sample, float(variance)


def _require_one_market(city: City, nu: float, compared: np.ndarray) -> None:
    commuting = Kernel(jnp.asarray(city.travel_time), jnp.asarray(nu, dtype=float))
    part = np.asarray(jax.jit(commuting_market)(city.workers, city.residents, commuting)[0].part)
    apart = compared & (part != np.bincount(part[compared]).argmax())
    if apart.any():
        raise InputError(
            f"Nobody can commute between block {block_names(city.ids, apart)} and the rest of the "
            "city, so their wages cannot be compared. Leave their districts out of wages."
        )


def _log_omega(city: City, nu: float) -> Vector:
    """Omega depends on nu alone, so an inversion at any epsilon reveals it."""
    base = invert(city, Params(nu=nu, lambda_=0, eta=0))
    return wage_elasticity(base.params) * safe_log(base.wage)


def _districts(city: City, district: object) -> tuple[np.ndarray, pd.Index]:
    """Each block's district as a number, and the districts' names."""
    if not isinstance(city, City):
        raise InputError(f"city must be a City, not a {type(city).__name__}.")
    if isinstance(district, pd.Series | dict):
        given = one_column(by_id(district, "district"), "district")
        district = given.reindex(plain_index(city.index))
    labels = np.asarray(district)
    if labels.shape != (city.size,):
        raise InputError(f"district needs one label for each of the {city.size:,} blocks.")
    codes, names = pd.factorize(one_spelling(pd.Series(labels)).to_numpy(), sort=True)
    if (codes < 0).any():
        raise InputError(
            f"Block {block_names(city.ids, codes < 0)} has no district. A Series is matched by id."
        )
    return codes, pd.Index(names).astype(str)
