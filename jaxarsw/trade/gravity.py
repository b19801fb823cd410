"""Step 1 of Levchenko and Zhang: gravity by sector, for trade costs and competitiveness."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.sparse.csgraph import connected_components

from ..coefficients import Coefficients
from ..display import Printed, counted
from ..errors import InputError, first_few, notice
from ..inputs.labels import Names, long_table, places, positions
from ..numerics.least_squares import Progress
from ..numerics.pair_regression import regress_pairs, separated_by_effects, separated_by_regressors
from ..numerics.regression import in_singletons, without_variation
from ..result import Figure, on_demand
from .data import PAIRS, Flows, trade_elasticities

_TITLES = {"ols": "least squares on logs", "ppml": "Poisson pseudo-likelihood"}
_CAUSES = {
    "pairs_without_flow": "with an empty cell for trade. If that means none, write 0",
    "pairs_without_covariates": "with trade but no value of {lacking}",
    "zeros_without_covariates": (
        "with no trade and no value of {lacking}. Poisson is biased without its zeros, so give "
        "each a row with a trade of 0 and its covariates"
    ),
    "zero_pairs": "with no trade, which least squares on logs cannot use. Poisson keeps them",
    "separated_pairs": (
        "whose zero trade the covariates and the countries' effects predict perfectly "
        "(separation). This does not bias the other estimates"
    ),
    "singleton_pairs": "that an exporter's or importer's effect fits by itself",
}


@dataclass(frozen=True, eq=False, repr=False)
class Gravity(Printed, Coefficients):
    """The result of `trade.gravity`.

    Arrays are by sector and country or pair, and NaN where the flows do not identify them. `params`
    are the effects on log trade, and `standard_errors` are robust to heteroskedasticity.

    Attributes:
        method: "ppml" or "ols".
        coefficients: What `to_frame()` returns.
        competitiveness: Technology times the unit cost to the power -theta (the paper's S), over
            the reference country's.
        trade_cost: Iceberg costs with the residual, so that they give back the observed flows. They
            are infinite where there is no trade.
        fitted_trade_cost: Iceberg costs without the residual.
        fitted: The fitted flows between countries, in the unit of the data.
        flows: The data.
        reference: The country whose competitiveness is 1.
        dropped: How many pairs were left out, by cause, and how many covariates. The counts are
            over all sectors with trade.
    """

    method: str
    coefficients: pd.DataFrame
    competitiveness: np.ndarray
    trade_cost: np.ndarray
    fitted_trade_cost: np.ndarray
    fitted: np.ndarray
    flows: Flows
    reference: str
    dropped: dict[str, int] = field(default_factory=dict)

    def to_frame(self) -> pd.DataFrame:
        """By sector and covariate: the effect on log trade, its errors and the sample."""
        return self.coefficients.copy()

    def pairs_frame(self) -> pd.DataFrame:
        """One row for each sector, exporter and importer."""
        columns = {
            "trade": self.flows.by_sector,
            "fitted_trade": self.fitted,
            "trade_cost": self.trade_cost,
            "fitted_trade_cost": self.fitted_trade_cost,
            "exporter_competitiveness": self.competitiveness[:, :, None],
        }
        return long_table(dict(zip(PAIRS, self.flows.axes, strict=True)), **columns).reset_index()

    def _coefficients(self) -> tuple[pd.Series, pd.Series]:
        return self.coefficients["coefficient"], self.coefficients["standard_error"]

    def summary(self) -> dict[str, object]:
        """The method, the reference country, the size of the sample and what was left out."""
        used = self.coefficients["observations"].groupby("sector").first()
        sizes = {"countries": len(self.flows.countries), "sectors": len(used)}
        about = {"method": self.method, "reference": self.reference}
        return about | sizes | {"observations": int(used.sum()), "dropped": dict(self.dropped)}

    def plot(self) -> Figure:
        """A matplotlib figure of the coefficients, and of observed against fitted flows."""
        return on_demand("report.trade", "gravity_fit")(self)

    def _printed(self) -> tuple[str, pd.DataFrame]:
        title = f"Gravity by {_TITLES[self.method]}, with robust standard errors"
        lost = [f"{cause.replace('_', ' ')} {n:,}" for cause, n in self.dropped.items() if n]
        if lost:
            title += f". Dropped: {', '.join(lost)}"
        return title, self.coefficients


class Sample(NamedTuple):
    """Masks are by exporter and importer."""

    used: np.ndarray  # with the singletons, which set their countries' effects
    left_out: dict[str, np.ndarray]  # by cause
    constant: list[str]  # covariates that are the same for all pairs
    lost: list[str]  # covariates whose variation went with the pairs that are left out


def gravity(
    flows: Flows,
    method: str = "ppml",
    *,
    theta: ArrayLike = 4.0,
    reference: str | None = None,
    progress: Progress = None,
) -> Gravity:
    """Regress each sector's foreign trade on its covariates, with exporter and importer effects.

    Pairs and covariates that cannot be used are left out, and counted in a notice and in `dropped`.

    Args:
        flows: Trade with covariates, as from `read_trade`. A sector without trade gets NaN.
        method: "ppml" for Poisson pseudo-likelihood, which keeps zeros, or "ols" for least squares
            on logs.
        theta: The trade elasticity, which turns effects on trade into costs: one number, or one for
            each sector.
        reference: The country that competitiveness is relative to. By default, the one with the
            most output.
        progress: Called with a line of text for each sector.

    Returns:
        The coefficients, trade costs and competitiveness.

    Raises:
        InputError: If there are no covariates, or the flows do not identify the effects.
        ConvergenceError: If the Poisson regression does not converge.
    """
    return fit_gravity(flows, method, theta, reference, progress, blank=False)


def fit_gravity(
    flows: Flows,
    method: str,
    theta: ArrayLike,
    reference: str | None,
    progress: Progress,
    blank: np.ndarray | bool,
) -> Gravity:
    """`blank` marks the flows that are unknown, which `Flows` holds as zeros."""
    if not isinstance(flows, Flows) or not flows.covariates:
        raise InputError("Gravity needs Flows with covariates, such as a column dist in the file.")
    if method not in _TITLES:
        raise InputError(f"method is {method!r}, but must be 'ols' or 'ppml'.")
    values, countries = np.asarray(flows.by_sector), flows.countries
    thetas, eye = trade_elasticities(theta, flows.sectors), np.eye(len(countries), dtype=bool)
    name = countries[values.sum(axis=(0, 2)).argmax()] if reference is None else str(reference)
    (base,) = positions([name], countries, "The flows have no reference country")
    covariates = {key: _by_pair(key, x, values.shape) for key, x in flows.covariates.items()}
    tables, fitted = {}, np.full(values.shape, np.nan)
    strength, samples = np.full(values.shape[:2], np.nan), {}
    blank = np.broadcast_to(blank, values.shape)
    for at, sector in enumerate(flows.sectors):
        if not values[at][~eye].any():
            continue
        if progress:
            progress(f"Sector {at + 1} of {len(flows.sectors)}")
        known = {key: x[at] for key, x in covariates.items()}
        try:
            samples[at] = sample_of(values[at], known, blank[at], method == "ppml", countries)
            tables[sector], fitted[at], importers = _fit(values[at], known, method, samples[at])
        except InputError as error:
            raise InputError(f"Sector {sector}: {error}" if len(values) > 1 else error) from None
        with np.errstate(divide="ignore", invalid="ignore"):
            ratio = np.where(
                (np.diag(values[at]) > 0) & (importers > 0), np.diag(values[at]) / importers, np.nan
            )
        strength[at] = ratio / ratio[base]
    if not tables:
        raise InputError("No sector has any trade between countries.")
    dropped = report_dropped(samples, covariates, flows.axes)
    unknown = np.isnan(strength) & np.isin(flows.sectors, list(tables))[:, None]
    if unknown.any():
        notice(
            f"Competitiveness and trade costs are unknown for {places(unknown, flows.axes[:2])}, "
            f"since they or {name} have no home sales or no imports."
        )

    def cost(sales: np.ndarray) -> np.ndarray:
        """Equation 1, solved for the trade cost."""
        relative = (
            sales / np.diagonal(values, 0, 1, 2)[:, None] * strength[:, None] / strength[:, :, None]
        )
        return np.where(eye, 1.0, relative ** (-1 / thetas[:, None, None]))

    with np.errstate(divide="ignore", invalid="ignore"):
        costs = cost(values), cost(fitted)
    table = pd.concat(tables, names=["sector"])
    return Gravity(method, table, strength, *costs, fitted, flows, name, dropped)


def _by_pair(name: str, values: ArrayLike, shape: tuple[int, ...]) -> np.ndarray:
    if np.shape(values) not in (shape, shape[1:]):
        raise InputError(f"The covariate {name} has the shape {np.shape(values)}, not {shape[1:]}.")
    return np.broadcast_to(values, shape)


def _fit(
    flows: np.ndarray, covariates: dict[str, np.ndarray], method: str, sample: Sample
) -> tuple[pd.DataFrame, np.ndarray, np.ndarray]:
    """The coefficients, the fitted flows and the importers' effects as factors."""
    used, names = sample.used, [n for n in covariates if n not in sample.constant + sample.lost]
    design = np.stack([covariates[name] for name in names], axis=-1)
    regressors = pd.DataFrame(design[used], columns=names)
    fit = regress_pairs(flows[used], regressors, np.argwhere(used), method == "ppml")
    known = np.isfinite(design).all(axis=-1) & ~np.eye(len(flows), dtype=bool)
    index = np.where(known, design @ fit.coefficients.to_numpy(), np.nan)
    index -= index[used].mean()
    index[sample.left_out["separated_pairs"]] = -np.inf
    exporters, importers = _effects(fit.log_fitted - index[used], used)
    errors = {"standard_error": fit.robust_errors, "clustered_error": fit.clustered_errors}
    table = pd.DataFrame({"coefficient": fit.coefficients} | errors)
    table = table.assign(observations=fit.observations).rename_axis("covariate")
    return table, np.exp(index) * np.outer(exporters, importers), importers


def _effects(sums: np.ndarray, used: np.ndarray) -> list[np.ndarray]:
    """The exporters' and importers' effects as factors, from each pair's sum of their logs."""
    left = np.zeros(used.shape)
    left[used] = sums
    counts = np.append(used.sum(axis=1), used.sum(axis=0))
    matrix = np.diag(counts) + np.block([[0 * used, used], [used.T, 0 * used]])
    logs = np.linalg.lstsq(matrix, np.append(left.sum(axis=1), left.sum(axis=0)))[0]
    return np.split(np.exp(logs) * (counts > 0), 2)


def sample_of(
    flows: np.ndarray,
    covariates: Mapping[str, np.ndarray],
    blank: np.ndarray,
    poisson: bool,
    countries: Names,
) -> Sample:
    """`blank` marks the zeros that stand for unknown trade."""
    design, names = np.stack(list(covariates.values()), axis=-1), np.array(list(covariates))
    foreign = ~np.eye(len(flows), dtype=bool)
    stated, trades, complete = foreign & ~blank, flows > 0, np.isfinite(design).all(axis=-1)
    known = stated & complete
    if not (known & trades).any():
        raise InputError("No pair has both trade and all covariates.")
    _require_linked(known & trades, countries)
    separated, alone = np.zeros((2, *flows.shape), bool)
    if poisson:
        separated[known] = separated_by_effects(trades[known], np.argwhere(known))
        rest = known & ~separated
        separated[rest] = separated_by_regressors(trades[rest], design[rest], np.argwhere(rest))
    used = known & ~separated if poisson else known & trades
    alone[used] = in_singletons(np.argwhere(used))
    left_out = {
        "pairs_without_flow": foreign & blank,
        "pairs_without_covariates": stated & trades & ~complete,
        "zeros_without_covariates": stated & ~trades & ~complete & poisson,
        "zero_pairs": stated & ~trades & (not poisson),
        "separated_pairs": separated,
        "singleton_pairs": alone,
    }
    constant = np.ptp(design[known], axis=0) == 0
    lost = np.zeros_like(constant)
    rest = used & ~alone
    if rest.any() and (rest != known).any():
        # One that has no variation in the whole table either is a mistake, which `regress` names.
        lost = without_variation(design[rest], np.argwhere(rest))
        lost &= ~without_variation(design[known], np.argwhere(known))
    if (constant | lost).all() and lost.any():
        raise InputError(
            f"No covariate can be estimated: {first_few(names[lost])} varies only among pairs "
            "that must be left out, such as those whose zero trade it predicts. Add another."
        )
    return Sample(used, left_out, list(names[constant & ~constant.all()]), list(names[lost]))


def _require_linked(trades: np.ndarray, countries: Sequence[str]) -> None:
    """Effects of two importers can be compared only through a chain of shared suppliers."""
    buyers = trades.any(axis=0)
    links = trades[:, buyers].astype(float)
    count, labels = connected_components(links.T @ links > 0)
    if count > 1:
        apart = np.array(countries)[buyers][labels != np.bincount(labels).argmax()]
        raise InputError(
            f"No chain of suppliers links {first_few(apart)} to the other countries, so their "
            "effects cannot be compared. Estimate each group by itself."
        )


def report_dropped(
    samples: Mapping[int, Sample], covariates: Mapping[str, np.ndarray], axes: Sequence[Names]
) -> dict[str, int]:
    """Give one notice for each cause, over all sectors, and return the counts."""
    sectors, countries, _ = axes
    counts = {}

    def within(names: Sequence[str]) -> str:
        return f" in sector {first_few(names)}" if len(sectors) > 1 else ""

    for cause, words in _CAUSES.items():
        hit = {at: s.left_out[cause] for at, s in samples.items() if s.left_out[cause].any()}
        counts[cause] = sum(int(mask.sum()) for mask in hit.values())
        if hit:
            lacking = [
                name
                for name, x in covariates.items()
                if not all(np.isfinite(x[at][mask]).all() for at, mask in hit.items())
            ]
            exporter, importer = np.argwhere(hit[min(hit)])[0]
            notice(
                f"Gravity leaves out {counted(counts[cause], 'pair')} "
                f"{words.format(lacking=' or '.join(lacking))}. The first is {countries[exporter]} "
                f"to {countries[importer]}{within([sectors[min(hit)]])}."
            )
    for name in covariates:
        where = [sectors[at] for at, s in samples.items() if name in s.constant]
        if where:
            notice(f"{name} is the same for all pairs{within(where)}, and is left out.")
        where = [sectors[at] for at, s in samples.items() if name in s.lost]
        if where:
            notice(
                f"{name} is dropped{within(where)}, and has no estimate. Only pairs that are left "
                "out, such as zeros that it predicts, tell it apart from the other covariates and "
                "the countries' effects. Those take up any effect that it has on other pairs."
            )
    return counts | {"covariates": sum(len(s.constant + s.lost) for s in samples.values())}
