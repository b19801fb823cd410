"""Travel times that were found from networks."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..numerics.memory import require_on_host
from ..result import Figure, Result, on_demand
from .modes import ModeSplit
from .network import strips

_BYTES_PER_PAIR = 64  # the table, and a copy while it is written


def counted_pairs(minutes: np.ndarray, rows: slice) -> np.ndarray:
    """Which pairs in these rows join two different blocks that can be reached."""
    counted = np.isfinite(minutes[rows])
    np.fill_diagonal(counted[:, rows], False)
    return counted


@dataclass(frozen=True, repr=False)
class TravelTimes(Result):
    """The result of `travel_times`.

    Attributes:
        ids: The blocks, in the order of the rows and columns.
        minutes: Today's minutes one way, from homes in rows to workplaces in columns.
        new_minutes: The same with the new lines, or None if there are none.
        mode_split: The logit that blended driving and transit, or None for one mode.
        within_zone: Whether the time within a block is as "given", or set from its "area".
    """

    ids: list[str]
    minutes: np.ndarray
    new_minutes: np.ndarray | None
    mode_split: ModeSplit | None
    within_zone: str = "given"

    def to_frame(self) -> pd.DataFrame:
        """A row for each pair: from_id, to_id, travel_time and, with new lines, new_travel_time.

        Raises:
            InputError: If so many pairs do not fit memory.
        """
        count = len(self.ids)
        job = f"A table of the pairs of {count:,} blocks"
        require_on_host(_BYTES_PER_PAIR * count**2, job, "Use the matrix `minutes` instead.")
        codes = np.arange(count, dtype=np.int32)
        columns = {
            "from_id": pd.Categorical.from_codes(codes.repeat(count), self.ids),
            "to_id": pd.Categorical.from_codes(np.tile(codes, count), self.ids),
            "travel_time": self.minutes.ravel(),
        }
        if self.new_minutes is not None:
            columns["new_travel_time"] = self.new_minutes.ravel()
        return pd.DataFrame(columns)

    def plot(self) -> Figure:
        """A matplotlib figure of how long trips take, and of what any new lines save."""
        return on_demand("report.travel_times", "plot")(self)

    def summary(self) -> dict[str, Any]:
        """The mean times and any savings, as plain Python values.

        Means are unweighted, over the pairs of different blocks that could be reached before.
        """
        new = self.minutes if self.new_minutes is None else self.new_minutes
        pairs, total, saved, quicker = 0, 0.0, 0.0, 0
        for rows in strips(*new.shape):
            before, after = self.minutes[rows], new[rows]
            counted = counted_pairs(self.minutes, rows)
            pairs += int(counted.sum())
            total += before[counted].sum()
            saved += (before[counted] - after[counted]).sum()
            quicker += int(np.count_nonzero(after < before - 1e-9))
        summary: dict[str, Any] = {
            "blocks": len(self.ids),
            "mean_minutes": float(total) / max(pairs, 1),
        }
        summary["within_zone"] = self.within_zone
        if self.new_minutes is not None:
            summary |= {
                "quicker_pairs": quicker,
                "mean_minutes_saved": float(saved) / max(pairs, 1),
            }
        if split := self.mode_split:
            names = ("intercept", "slope", "standard_errors")
            summary["logit"] = {name: getattr(split, name) for name in names}
        return summary

    def __repr__(self) -> str:
        about = self.summary()
        lines = [f"{len(self.ids):,} blocks, {about['mean_minutes']:.1f} minutes apart on average"]
        own = self.minutes.diagonal()
        rule = "from its area" if self.within_zone == "area" else "as given"
        lines.append(
            f"A trip within a block takes {own.mean():.3g} minutes on average, {rule}"
            if own.any()
            else "A trip within a block takes 0 minutes. For large zones, use --within-zone area"
        )
        if self.mode_split:
            lines.append(str(self.mode_split))
        if self.new_minutes is not None:
            lines.append(
                f"The new lines shorten {about['quicker_pairs']:,} trips, and the average by "
                f"{about['mean_minutes_saved']:.3g} minutes"
            )
        return "\n".join(lines)
