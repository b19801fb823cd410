"""The gravity equation of commuting (supplement A.4.1)."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any, Literal, get_args

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ... import display
from ...city.data import City
from ...errors import InputError, first_few, notice
from ...numerics.regression import regress, without_variation
from ...numerics.separation import separated_by_effects
from ...result import Figure, on_demand
from ..coefficients import Coefficients
from .commutes import COMMUTERS, HOME, MINUTES, WORK, commutes

Method = Literal["ols", "ppml"]
_TITLES = {"ols": "least squares on log flows", "ppml": "Poisson pseudo-likelihood"}


@dataclass(frozen=True, repr=False)
class Gravity(Coefficients):
    """The result of `gravity`. Its `params` and `standard_errors` hold nu alone.

    Attributes:
        method: "ols" or "ppml".
        coefficient: The change in log commuters for each minute of travel, which is minus nu.
        standard_error: Its standard error, robust to heteroskedasticity.
        observations: The number of pairs in the regression.
        r_squared: The share of the variance that is explained, or None for "ppml".
        dropped: How many pairs and places were left out, by reason.
    """

    method: str
    coefficient: float
    standard_error: float
    observations: int
    r_squared: float | None
    dropped: dict[str, int]

    @property
    def nu(self) -> float:
        """The model's decay of commuting, per minute."""
        return -self.coefficient

    def summary(self) -> dict[str, Any]:
        """The fields and nu, as plain Python values."""
        return asdict(self) | {"nu": self.nu}

    def to_frame(self) -> pd.DataFrame:
        """One row, so that several fits concatenate to a table."""
        row = {name: value for name, value in self.summary().items() if name != "dropped"}
        return pd.DataFrame([row]).set_index("method").astype({"r_squared": float})

    def plot(self) -> Figure:
        """A matplotlib figure of how commuting decays with travel time, with a 95% interval."""
        return on_demand("report.regressions", "gravity")(self)

    def _coefficients(self) -> tuple[pd.Series, pd.Series]:
        return pd.Series({"nu": self.nu}), pd.Series({"nu": self.standard_error})

    def _printed(self) -> tuple[str, dict[str, str]]:
        rows = {
            "travel time, per minute": f"{self.coefficient:.6f}",
            "robust standard error": f"{self.standard_error:.6f}",
            "pairs": f"{self.observations:,}",
        }
        if self.r_squared is not None:
            rows["R-squared"] = f"{self.r_squared:.4f}"
        rows |= {f"dropped {k.replace('_', ' ')}": f"{n:,}" for k, n in self.dropped.items() if n}
        return f"Gravity by {_TITLES[self.method]}, with home and workplace effects", rows

    def _repr_html_(self) -> str:
        title, rows = self._printed()
        return display.html(title, display.facts(rows.items()))

    def __repr__(self) -> str:
        title, rows = self._printed()
        return "\n".join([title, *(f"  {name:<40}{text:>12}" for name, text in rows.items())])


def gravity(
    flows: pd.DataFrame | ArrayLike,
    travel_time: City | pd.DataFrame | ArrayLike | None = None,
    *,
    method: Method = "ols",
    ids: Sequence[str] | pd.Index | None = None,
) -> Gravity:
    """Regress commuters on minutes, with an effect for each home and each workplace.

    Args:
        flows: A data frame of from_id, to_id, commuters and travel_time, as `read_flows` gives. If
            `travel_time` is given, it needs no times and may be a matrix with homes in rows. Pairs
            that it does not list then have no commuters.
        travel_time: Minutes one way: a `City`, a matrix, or a data frame of pairs.
        method: "ols" for least squares on the logs of positive flows, or "ppml" for Poisson
            pseudo-maximum likelihood, which keeps the zeros.
        ids: The names of the blocks of a matrix that has none.

    Returns:
        The estimate of nu, with its standard error.

    Raises:
        InputError: If the flows and times do not match, or cannot identify the slope.
        ConvergenceError: If the regression does not converge.

    Examples:
        >>> import jaxarsw as arsw
        >>> city = arsw.synthetic_city(40)
        >>> base = arsw.invert(city)
        >>> fit = arsw.gravity(base.commuting_flows(), city)
        >>> bool(abs(fit.nu - base.params.nu) < 1e-6)
        True
    """
    if method not in get_args(Method):
        raise InputError(f"method is {method!r}, but must be 'ols' or 'ppml'.")
    pairs, dropped = _usable(commutes(flows, travel_time, ids))
    if method == "ols":
        positive = pairs[COMMUTERS] > 0
        dropped["zero_pairs"], pairs = int((~positive).sum()), pairs[positive]
        if zeros := dropped["zero_pairs"]:
            notice(
                f"{zeros:,} pairs have no commuters, and are dropped, since least squares takes "
                "logs. The method ppml keeps them."
            )
        outcome = np.log(pairs[COMMUTERS])
    else:
        pairs, counts = _for_poisson(pairs)
        outcome, dropped = pairs[COMMUTERS], dropped | counts
    fit = regress(outcome, pairs[[MINUTES]], pairs[[HOME, WORK]], poisson=method == "ppml")
    dropped["singleton_pairs"] = alone = len(pairs) - fit.observations
    if alone:
        notice(f"{alone:,} pairs are dropped, as a home or workplace effect alone fits each.")
    coefficient, error = float(fit.coefficients[MINUTES]), float(fit.standard_errors[MINUTES])
    return Gravity(method, coefficient, error, fit.observations, fit.r_squared, dropped)


def _usable(pairs: pd.DataFrame) -> tuple[pd.DataFrame, dict[str, int]]:
    """The pairs with a time and a flow, and how many had commuters but no time, or no flow."""
    timed, known = np.isfinite(pairs[MINUTES]), pairs[COMMUTERS].notna()
    untimed, unknown = pairs[~timed & (pairs[COMMUTERS] > 0)], pairs[timed & ~known]
    if len(untimed):
        share = untimed[COMMUTERS].sum() / pairs[COMMUTERS].sum()
        notice(
            f"{len(untimed):,} pairs with {share:.2%} of the commuters have no travel time, and "
            f"are dropped. The first is {untimed[HOME].iloc[0]} to {untimed[WORK].iloc[0]}."
        )
    if len(unknown):
        notice(
            f"{len(unknown):,} pairs have a missing number of commuters, and are dropped. "
            f"The first is {unknown[HOME].iloc[0]} to {unknown[WORK].iloc[0]}. "
            "If it means none, write 0."
        )
    pairs = pairs[timed & known]
    if not pairs[COMMUTERS].any():
        raise InputError("No pair has both commuters and a travel time.")
    counts = {"pairs_without_time": len(untimed), "pairs_without_flow": len(unknown)}
    if empty := int((~timed).sum()) - len(untimed):
        counts["pairs_without_time_or_commuters"] = empty
        notice(f"{empty:,} pairs have neither a travel time nor commuters, and are dropped.")
    return pairs, counts


def _for_poisson(pairs: pd.DataFrame) -> tuple[pd.DataFrame, dict[str, int]]:
    """The pairs without the zeros that the effects predict perfectly, and the counts of those."""
    counts, positive = _only_zeros(pairs), pairs[COMMUTERS].to_numpy() > 0
    ends = np.column_stack([pairs[end].cat.codes for end in (HOME, WORK)])
    if without_variation(pairs[[MINUTES]].to_numpy()[positive], ends[positive]).any():
        raise InputError(
            "The effect of travel_time cannot be estimated: among the pairs with commuters, it "
            "does not vary once the effects of homes and workplaces are removed. Add such pairs."
        )
    if positive.all() and (absent := pairs[HOME].nunique() * pairs[WORK].nunique() - len(pairs)):
        notice(
            f"Every pair in the regression has commuters, and {absent:,} other pairs have no "
            "travel time or no flow. If nobody makes those trips though they could, give their "
            "times: Poisson is biased without its zeros."
        )
    separated = separated_by_effects(positive, ends)
    counts["separated_pairs"] = others = int(separated.sum()) - counts["zero_pairs"]
    if others:
        notice(
            f"{others:,} pairs with no commuters are dropped, as the effects of homes and "
            "workplaces predict them perfectly (separation). They lie between groups of places "
            "that exchange no commuters."
        )
    return pairs[~separated], counts


def _only_zeros(pairs: pd.DataFrame) -> dict[str, int]:
    """Count the places whose Poisson effect is minus infinity, and the pairs that go with them."""
    counts, lost = {}, np.zeros(len(pairs), bool)
    for end, name in ((HOME, "homes"), (WORK, "workplaces")):
        totals = pairs.groupby(end, observed=True)[COMMUTERS].sum()
        empty = totals.index[totals == 0]
        counts[f"{name}_with_only_zeros"] = len(empty)
        lost |= pairs[end].isin(empty).to_numpy()
        if len(empty):
            notice(
                f"{name.capitalize()} with only zero flows are dropped, "
                f"{len(empty):,} in all: {first_few(empty)}."
            )
    own = pairs[COMMUTERS][(pairs[HOME] == pairs[WORK]) & ~lost]
    if len(own) and not own.any():
        notice(
            "Nobody works in their home block, and these zeros count in the estimate. If the "
            "flows leave such commuters out, remove the travel times within blocks too."
        )
    return counts | {"zero_pairs": int(lost.sum())}
