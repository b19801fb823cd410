"""Block prices from property sales (supplement A.11.6)."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from .. import display
from ..advice import option
from ..city.land import capital_share, to_floor_price
from ..city.params import Params
from ..coefficients import Coefficients, listed
from ..errors import InputError, first_few, notice
from ..numerics.regression import regress, require_clusters
from ..result import Figure, on_demand


@dataclass(frozen=True, eq=False, repr=False)
class BlockPrices(Coefficients):
    """The result of `block_prices`. Its `params` are the effects of years and ages, in logs.

    Attributes:
        effects: By year and age cohort: the estimate, its standard error and the number of sales.
        year: The year whose prices of new buildings are given.
        mu: The share of capital in the cost of floor space.
        clustered: Whether the standard errors are clustered by block.
        r_squared: The share of the variance of log prices that blocks, years and ages explain. It
            is None if it is not known.
    """

    _blocks: pd.DataFrame
    effects: pd.DataFrame
    year: int
    mu: float
    clustered: bool = False
    r_squared: float | None = None

    def to_frame(self) -> pd.DataFrame:
        """By id: floor_price, land_price, property_price and sales."""
        return self._blocks.copy()

    def summary(self) -> dict[str, Any]:
        """The year, mu, the counts and R squared, as plain Python values."""
        sales = self._blocks["sales"]
        return {
            "year": self.year,
            "mu": self.mu,
            "sales": int(sales.sum()),
            "blocks": len(sales),
            "blocks_with_one_sale": int((sales == 1).sum()),
            "blocks_without_sales": int((sales == 0).sum()),
            "clustered": self.clustered,
            "r_squared": self.r_squared,
        }

    def plot(self) -> Figure:
        """A matplotlib figure of the floor prices, and of the effects of years and ages."""
        return on_demand("report.regressions", "block_prices")(self)

    def _coefficients(self) -> tuple[pd.Series, pd.Series]:
        return self.effects["estimate"], self.effects["standard_error"]

    def _printed(self) -> tuple[str, dict[str, str]]:
        counts = {k: n for k, n in self.summary().items() if k.startswith(("sales", "blocks"))}
        rows = {name.replace("_", " "): f"{count:,}" for name, count in counts.items()}
        if self.r_squared is not None:
            rows["R-squared"] = f"{self.r_squared:.3f}"
        if self.clustered:
            rows["errors clustered by"] = "block"
        return f"Block prices in {self.year}, with effects on the log price", rows

    def _repr_html_(self) -> str:
        title, rows = self._printed()
        return display.html(title, display.facts(rows.items()), display.table(self.effects))

    def __repr__(self) -> str:
        title, rows = self._printed()
        effects = self.effects.to_string(float_format="{:.4f}".format, max_rows=40)
        return "\n".join([title, *listed(rows, 24), effects])


def fit_prices(
    sales: pd.DataFrame, year: int, cohorts: Sequence[float], params: Params | None, cluster: bool
) -> BlockPrices:
    """Regress (108) on checked sales: a categorical block, price, lot_area, year and maybe age."""
    mu = float(capital_share(params))
    ids, block = sales["block"].cat.categories, sales["block"].cat.codes.to_numpy()
    dummies, bases = _dummies(sales, year, cohorts)
    terms = dummies.drop(columns=bases)
    counts = np.bincount(block, minlength=len(ids))
    _check_identified(terms, block, ids, bases)

    log_price = np.log(sales["price"].to_numpy()) - np.log(sales["lot_area"].to_numpy())
    variance = log_price.var()
    effects = pd.DataFrame({"estimate": 0.0, "standard_error": np.nan}, dummies.columns)
    if len(terms.columns):
        # A block's only sale is fitted by its own effect, and says nothing of years or ages.
        repeat = counts[block] > 1
        if repeat.sum() <= (counts > 1).sum() + len(terms.columns):
            raise InputError(
                f"Only block {first_few(ids[counts > 1])} has several sales, and the effects of "
                f"{first_few(terms.columns)} would fit them exactly, noise and all. Add sales."
            )
        if cluster:
            fix = f"Leave out {option('clustered')} for robust standard errors."
            require_clusters((counts > 1).sum(), "the number of blocks with several sales", fix)
        groups = sales.loc[repeat, ["block"]]
        clusters = block[repeat] if cluster else None
        fit = regress(log_price[repeat], terms[repeat], groups, clusters=clusters)
        effects.loc[terms.columns, "estimate"] = fit.coefficients
        effects.loc[terms.columns, "standard_error"] = fit.standard_errors
        log_price = log_price - terms.to_numpy() @ fit.coefficients.to_numpy()
    totals = np.bincount(block, log_price, len(ids))
    means = totals / np.where(counts > 0, counts, np.nan)
    r_squared = float(1 - np.mean((log_price - means[block]) ** 2) / variance) if variance else None
    value = np.exp(means)
    land = (1 - mu) * value  # land's share of a property's price (107)
    floor = np.asarray(to_floor_price(land, params))
    blocks = pd.DataFrame(
        {"floor_price": floor, "land_price": land, "property_price": value, "sales": counts},
        ids.rename("id"),
    )
    _note_thin(ids, counts)
    effects = effects.assign(sales=dummies.sum()).rename_axis("term")
    return BlockPrices(blocks, effects, year, mu, cluster, r_squared)


def _dummies(
    sales: pd.DataFrame, year: int, cohorts: Sequence[float]
) -> tuple[pd.DataFrame, list[str]]:
    """A column for each year and cohort that has sales, and the names of those that are bases."""
    years = np.unique(sales["year"])
    if year not in years:
        raise InputError(f"No usable sale is from {year}. Choose from {first_few(years, 30)}.")
    columns = {f"year {each}": sales["year"] == each for each in years}
    bases = [f"year {year}"]
    if "age" in sales:
        names = _cohort_names(cohorts)
        cohort = np.searchsorted(cohorts, sales["age"])
        if cohort.min() > 0:
            raise InputError(
                f"No usable sale is of a new building ({names[0]}), so their price is unknown. "
                f"The youngest is {sales['age'].min():g}: let the first age cohort reach that."
            )
        columns |= {names[at]: cohort == at for at in np.unique(cohort)}
        bases.append(names[0])
    return pd.DataFrame(columns), bases


def _cohort_names(ends: Sequence[float]) -> list[str]:
    try:
        valid = len(ends) and ends[0] >= 0 and np.isfinite(ends).all() and all(np.diff(ends) > 0)
    except (TypeError, ValueError):
        valid = False
    if not valid:
        raise InputError(f"The age cohorts are {ends}, but must be rising ages, as in 5, 20, 50.")
    between = (f"age over {low:.12g} to {high:.12g}" for low, high in pairwise(ends))
    return [f"age 0 to {ends[0]:.12g}", *between, f"age over {ends[-1]:.12g}"]


def _check_identified(
    terms: pd.DataFrame, block: np.ndarray, ids: pd.Index, bases: list[str]
) -> None:
    """Refuse effects that can move against each other, or against blocks, and fit as well."""
    if not len(terms.columns):
        return
    x = sparse.csr_array(terms.to_numpy()).astype(float)
    rows = np.arange(len(block))
    sums = sparse.csr_array((np.bincount(block)[block] ** -0.5, (block, rows))) @ x
    spreads, directions = np.linalg.eigh((x.T @ x - sums.T @ sums).toarray())
    free = directions[:, spreads < 1e-11 * len(block)]
    if not free.size:
        return
    names = terms.columns[np.abs(free).max(axis=1) > 1e-6]
    moved = ids[np.unique(block[np.abs(x @ free).max(axis=1) > 1e-6])]
    unknown = f" That leaves no price for block {first_few(moved)}." * bool(len(moved))
    raise InputError(
        f"The effects of {first_few(names, 12)} cannot be estimated: blocks with several sales do "
        f"not connect them to {' and '.join(bases)}, or ages and years move together.{unknown} "
        "Remove those sales, or use wider age cohorts or larger blocks."
    )


def _note_thin(ids: pd.Index, counts: np.ndarray) -> None:
    once = ids[counts == 1]
    if len(once):
        notice(
            f"The price rests on one sale in {len(once):,} of {len(ids):,} blocks: "
            f"{first_few(once)}."
        )
    never = ids[counts == 0]
    if len(never):
        notice(
            f"There is no usable sale, and so no price, in {len(never):,} of {len(ids):,} blocks: "
            f"{first_few(never)}. A city needs a price wherever there are workers or residents."
        )
