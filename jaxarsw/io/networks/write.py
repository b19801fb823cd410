"""Travel times that were found from networks, and the files that hold them."""

from dataclasses import dataclass
from typing import Any, BinaryIO

import numpy as np
import pandas as pd
import pyarrow as pa

from ...transport.modes import ModeSplit
from ...transport.network import strips
from ..results.encode import FORMAT, as_text

MAX_CSV_BLOCKS = 1000
_GROUP_ROWS = 2048


@dataclass(frozen=True, repr=False)
class TravelTimes:
    """Minutes from homes (rows) to workplaces in the order of `ids`, and with any new lines."""

    ids: list[str]
    minutes: np.ndarray
    new_minutes: np.ndarray | None
    mode_split: ModeSplit | None
    within_zone: str = "given"

    def summary(self) -> dict[str, Any]:
        """Means are unweighted, over the pairs of different blocks that could be reached before."""
        new = self.minutes if self.new_minutes is None else self.new_minutes
        pairs, total, saved, quicker = 0, 0.0, 0.0, 0
        for rows in strips(*new.shape):
            before, after = self.minutes[rows], new[rows]
            counted = np.isfinite(before)
            np.fill_diagonal(counted[:, rows], False)
            pairs += int(counted.sum())
            total += before[counted].sum()
            saved += (before[counted] - after[counted]).sum()
            quicker += int(np.count_nonzero(after < before - 1e-9))
        summary: dict[str, Any] = {"blocks": len(self.ids), "mean_minutes": total / max(pairs, 1)}
        summary["within_zone"] = self.within_zone
        if self.new_minutes is not None:
            summary |= {"quicker_pairs": quicker, "mean_minutes_saved": saved / max(pairs, 1)}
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


def matrix_suffix(blocks: int) -> str:
    return ".csv" if blocks <= MAX_CSV_BLOCKS else ".parquet"


def write_matrix(minutes: np.ndarray, ids: list[str], file: BinaryIO) -> None:
    """Homes in rows, ids in the first column and the header, and every digit."""
    if matrix_suffix(len(ids)) == ".csv":
        names = pd.Index(map(as_text, ids), name="id")
        pd.DataFrame(minutes, names, names).to_csv(file, lineterminator="\n")
        return
    from pyarrow import parquet

    fields = [("id", pa.string()), *((name, pa.float64()) for name in ids)]
    schema = pa.schema(fields, {"jaxarsw_format": str(FORMAT)})
    # Distinct floats do not compress, and trying takes longer than finding them.
    plain = {"compression": "none", "use_dictionary": False, "write_statistics": False}
    with parquet.ParquetWriter(file, schema, **plain) as writer:
        for start in range(0, len(ids), _GROUP_ROWS):
            rows = slice(start, start + _GROUP_ROWS)
            columns = np.ascontiguousarray(minutes[rows].T)
            writer.write_table(pa.table([ids[rows], *columns], schema=schema))
