"""The dispersion and the correlation of workers' draws, from the wages of migrants.

A draw is (S / E)^(1 / epsilon). The factor S is the worker's own, in every region. E is exponential
and independent between regions, so S cancels from the change in a log wage. The variance of that
change gives epsilon, the variance of the level gives epsilon (1 - rho), and their ratio gives rho.
"""

import numpy as np
import pandas as pd
from scipy.special import expit, gammaln

from ..advice import option
from ..errors import InputError, first_few, notice
from .params import SKILLS

_CELL = ["origin", "destination"]
_GUMBEL = np.pi**2 / 6  # the variance of log E
_FEWEST = 10
# The trapezoid rule in the log odds of a uniform variable is exact to rounding on this grid.
_LOG_ODDS = np.arange(-40, 40.1, 0.5)


def dispersion(wages: pd.DataFrame) -> pd.DataFrame:
    """Estimate the Fréchet shape, epsilon (1 - rho), from the wages of those who made one move.

    Args:
        wages: A row for each worker, with skill ("low" or "high"), origin, destination and wage, in
            any unit.

    Returns:
        By skill: `shape`, from the variance of log wages; its `standard_error`; the number of
        `workers` used; and the paper's `shape_by_variation`, from the variance over the squared
        mean, which samples understate when the tail is this heavy.

    Raises:
        InputError: If a row is incomplete, or no two workers with the same move differ in wage.
    """
    groups = checked_wages(wages).groupby("skill", sort=False)
    table = pd.DataFrame({skill: _one_skill(skill, rows) for skill, rows in groups}).T
    return table.astype({"workers": int}).rename_axis("skill")


def checked_wages(wages: pd.DataFrame) -> pd.DataFrame:
    if not isinstance(wages, pd.DataFrame) or not {"skill", *_CELL, "wage"} <= set(wages):
        raise InputError("wages must be a data frame of skill, origin, destination and wage.")
    amounts = pd.to_numeric(wages["wage"], errors="coerce")
    bad = ~(np.isfinite(amounts) & (amounts > 0) & wages["skill"].isin(SKILLS))
    bad = bad | wages[_CELL].isna().any(axis=1)
    if bad.any() or wages.empty:
        raise InputError(
            "Each worker needs an origin, a destination, a positive wage and the skill low or "
            f"high. See the rows {first_few(wages.index[bad])}."
        )
    return wages.assign(wage=amounts)


def _one_skill(skill: str, rows: pd.DataFrame) -> dict[str, float]:
    rows = rows.assign(log=np.log(rows["wage"]))
    cells = rows.groupby(_CELL).agg(
        count=("wage", "size"), mean=("wage", "mean"), spread=("wage", "var"), logs=("log", "var")
    )
    cells = cells[cells["count"] > 1]
    if not cells["logs"].sum() > 0:
        raise InputError(f"No two {skill}-skill workers with the same move have different wages.")
    freedom = cells["count"] - 1
    variance = np.average(cells["logs"], weights=freedom)
    # The log of a Fréchet draw is Gumbel, whose excess kurtosis is 12 / 5.
    relative_error = (
        np.sqrt(np.sum(2 * freedom + 2.4 * freedom**2 / cells["count"])) / freedom.sum()
    )
    shape = np.pi / np.sqrt(6 * variance)
    variation = np.average(cells["spread"] / cells["mean"] ** 2, weights=freedom)
    return {
        "shape": shape,
        "standard_error": shape * relative_error / 2,
        "shape_by_variation": shape_from_variation(variation),
        "workers": cells["count"].sum(),
    }


def shape_from_variation(variation: float) -> float:
    """The k at which Gamma(1 - 2/k) / Gamma(1 - 1/k)^2 - 1 is the variance over mean squared."""
    from scipy.optimize import brentq

    def gap(inverse: float) -> float:
        return gammaln(1 - 2 * inverse) - 2 * gammaln(1 - inverse) - np.log1p(variation)

    return 1 / brentq(gap, 1e-300, 0.5 - 1e-15, xtol=1e-15)


def correlation(wages: pd.DataFrame, *, random_moves: bool = False) -> pd.DataFrame:
    """Estimate rho, which says how alike a worker's draws are, from the wages of migrants.

    Args:
        wages: The table of `dispersion`, with the column origin_wage: what a migrant earned in the
            origin, before the move. It is empty for others. Migrants who choose where they do best
            also need stay_share, the share of the origin's workers of that skill who stay.
        random_moves: Do without stay_share, since moves are unrelated to workers' draws.

    Returns:
        For each skill, and in the row "both" for the two together: `rho`; its `standard_error`; the
        share of the variance of log wages within regions that is `explained` by an effect for each
        worker; and the number of `migrants` used.

    Raises:
        InputError: If a row is incomplete, stay_share is absent, or too few migrants share an
            origin and a destination.

    Examples:
        >>> from jaxarsw import migration
        >>> wages = migration.simulate(regions=60, provinces=12).wages
        >>> found = migration.correlation(wages).loc["both"]
        >>> bool(abs(found["rho"] - 0.36) < 3 * found["standard_error"])
        True
    """
    migrants = _migrants(checked_wages(wages))
    if random_moves:
        migrants = migrants.drop(columns="stay_share", errors="ignore")
    elif "stay_share" not in migrants:
        raise InputError(
            "The wages have no column stay_share. If migrants chose where they do best, as in the "
            "model, rho is overstated without it. Add the share of each origin's workers who stay, "
            f"or give {option('random_moves', True)} if moves are unrelated to workers' draws."
        )
    terms = _terms(migrants)
    groups = {s: rows for s, rows in terms.groupby("skill", sort=False) if len(rows) >= _FEWEST}
    table = pd.DataFrame({name: _rho(rows) for name, rows in (groups | {"both": terms}).items()}).T
    if table.at["both", "rho"] < 0:
        notice("rho is estimated below 0, which the model rules out. The nearest value is 0.")
    return table.astype({"migrants": int}).rename_axis("skill")


def _migrants(wages: pd.DataFrame) -> pd.DataFrame:
    if "origin_wage" not in wages:
        raise InputError("rho needs a column origin_wage: what each migrant earned before moving.")
    stays = wages["origin"].astype(str) == wages["destination"].astype(str)
    count = int((~stays & wages["origin_wage"].isna()).sum())
    if count:
        notice(f"{count:,} migrants have no origin_wage, and are left out of the estimate of rho.")
    rows = wages[~stays & wages["origin_wage"].notna()]
    for name, least, most, words in (
        ("origin_wage", 1e-300, 1e300, "a positive number, or empty"),
        ("stay_share", 0.0, 1.0, "from 0 to 1, for each migrant with an origin_wage"),
    ):
        if name in rows:
            values = pd.to_numeric(rows[name], errors="coerce").astype(float)
            bad = ~values.between(least, most)
            if bad.any():
                raise InputError(
                    f"{name} must be {words}. See the rows {first_few(rows.index[bad])}."
                )
            rows = rows.assign(**{name: values})
    return rows.reset_index(drop=True)


def _terms(rows: pd.DataFrame) -> pd.DataFrame:
    """Each migrant's unbiased estimates of the variances, and their weight."""
    ends = ["origin", "destination"]
    # Those who choose are selected differently on each move, so each move has its own means.
    keys = (ends, ends) if "stay_share" in rows else (ends[:1], ends[1:])
    residuals, sizes = [], []
    for name, key in zip(("origin_wage", "wage"), keys, strict=True):
        logs = np.log(rows[name].astype(float))
        groups = logs.groupby([rows[column] for column in ("skill", *key)], observed=True)
        residuals.append(logs - groups.transform("mean"))
        sizes.append(groups.transform("size"))
    same = rows.groupby(["skill", *ends], observed=True)["wage"].transform("size")
    weight = 1 - 1 / sizes[0] - 1 / sizes[1] + same / (sizes[0] * sizes[1])
    used = (sizes[0] > 1) & (sizes[1] > 1)
    if used.sum() < _FEWEST:
        raise InputError(
            f"Only {used.sum()} migrants with an origin_wage share their origin and destination "
            f"with another of their skill, but rho needs at least {_FEWEST}."
        )
    if not used.all():
        notice(
            f"{(~used).sum():,} of {len(used):,} migrants are left out of the estimate of rho, "
            "since no other of their skill has the same origin and destination."
        )
    level = sum(gap**2 / (1 - 1 / size) for gap, size in zip(residuals, sizes, strict=True)) / 2
    change = 2 * (level - residuals[0] * residuals[1] / weight)
    of_change, of_origin = _variances(np.asarray(rows.get("stay_share", np.zeros(len(rows)))))
    own = change / of_change  # 1 / epsilon squared
    whole = (level + own * (_GUMBEL - of_origin) / 2) / _GUMBEL  # 1 / shape squared
    columns = {"level": level, "change": change, "own": own, "whole": whole, "weight": weight}
    return pd.DataFrame(columns).assign(skill=rows["skill"].astype(str))[used]


def _variances(stay_share: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of the change in log E, and of log E in the origin, among those who chose to leave.

    E in the origin is p M + M', where p is the share who stay, M is proportional to E in the
    destination, and both M and M' are exponential. So M is a uniform share of M + M', which is
    independent of that sum. At p = 0 the choice says nothing about the origin.
    """
    shares, at = np.unique(stay_share, return_inverse=True)
    part, rest = expit(_LOG_ODDS), expit(-_LOG_ODDS)
    chance, logs = part * rest / (part @ rest), np.log(np.outer(shares, part) + rest)
    of_change, of_origin = (x**2 @ chance - (x @ chance) ** 2 for x in (logs - np.log(part), logs))
    return of_change[at], of_origin[at] + _GUMBEL - 1


def _rho(terms: pd.DataFrame) -> dict[str, float]:
    weight = terms["weight"]
    mean = terms.drop(columns="skill").mul(weight, axis=0).sum() / weight.sum()
    if not mean["change"] > 1e-9 * mean["level"] or not mean["level"] > 1e-20:
        raise InputError(
            "Migrants who made the same move all had the same change in their wage, so rho cannot "
            "be estimated. origin_wage must be the worker's own wage, from before the move."
        )
    ratio = np.sqrt(mean["own"] / mean["whole"])
    influence = terms["own"] / mean["own"] - terms["whole"] / mean["whole"]
    # Residuals from one mean are not independent, so the weight enters once and not squared.
    error = ratio / 2 * np.sqrt(weight @ influence**2) / weight.sum()
    explained = 1 - mean["change"] / (2 * mean["level"])
    return {
        "rho": 1 - ratio,
        "standard_error": error,
        "explained": explained,
        "migrants": len(terms),
    }
