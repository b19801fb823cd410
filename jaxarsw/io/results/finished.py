"""A finished result as a table and a summary, which is all that files and reports need of it."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...analysis.appraisal.design import LineDesign
from ...analysis.appraisal.results import Appraisal
from ...analysis.fit import ModelFit
from ...analysis.incidence import Incidence
from ...city.results import Counterfactual, Inversion
from ...errors import ConvergenceError, InputError
from ...model_2010.results import Counterfactual2010, Inversion2010
from ...numerics.arrays import is_traced
from ...transport.traffic.network import RoadNetwork
from ...transport.traffic.results import Traffic
from .travel import Travel


class Solve(NamedTuple):
    """All that a solver keeps of its work."""

    name: str
    steps: int
    residual: float


class Finished(NamedTuple):
    table: pd.DataFrame
    summary: dict[str, Any]
    fit: ModelFit | None = None
    network: Mapping[str, pd.DataFrame] = MappingProxyType({})  # the tables of an appraisal
    incidence: Incidence | None = None  # only of a run that is read for its report
    roads: RoadNetwork | None = None  # if the table has a row for each of its links
    travel: Travel | None = None  # only for a report, too

    @classmethod
    def of(cls, result: object) -> "Finished":
        if not hasattr(result, "to_frame") or isinstance(result, pd.Series):
            raise InputError(f"This needs a result of jaxarsw, not a {type(result).__name__}.")
        check_finished(result)
        summary = result.summary() if hasattr(result, "summary") else {}
        if isinstance(result, Traffic):
            return cls(result.links, summary, roads=result.network)
        if isinstance(result, LineDesign):
            run = cls.of(result.appraisal)
            return cls(
                run.table, run.summary | summary, network={"line": result.stations, **run.network}
            )
        if isinstance(result, Appraisal):
            blocks = cls.of(result.result)
            table = blocks.table if result.gain is not None else without_ratios(blocks.table)
            return cls(table, blocks.summary | summary, network=result.tables())
        if isinstance(result, Incidence):
            tables = {"account": result.account.reset_index(), "zones": result.zones.reset_index()}
            return cls(result.zones, summary, network=tables)
        if isinstance(result, Inversion | Inversion2010):
            summary["command"] = "invert"
        if isinstance(result, Counterfactual | Counterfactual2010):
            first = result.baseline
            summary["baseline"] = {"residual": float(first.residual), "steps": int(first.steps)}
        return cls(result.to_frame(), summary)

    @property
    def is_by_block(self) -> bool:
        return self.table.index.name == "id"

    @property
    def solves(self) -> list[Solve]:
        summary = self.summary
        last = "Inversion" if summary.get("command") == "invert" else "Equilibrium"
        parts = {name.title(): summary.get(name) for name in ("inversion", "baseline")}
        return [
            Solve(name, int(part["steps"]), float(part["residual"]))
            for name, part in (parts | {last: summary}).items()
            if part
        ]


def without_ratios(table: pd.DataFrame) -> pd.DataFrame:
    return table.loc[:, ~table.columns.str.endswith("_ratio")]


def check_finished(result: object) -> None:
    """Refuse to write out what is not one converged result."""
    converged = getattr(result, "converged", True)
    is_one = not (is_traced(converged) or np.ndim(converged))
    if not is_one or (isinstance(result, Traffic) and is_traced(result)):
        raise InputError(
            "This result is traced or a batch. Outside jit, take one member: "
            "jax.tree.map(lambda x: x[0], ...)."
        )
    if not converged:
        raise ConvergenceError("This result did not converge, so it has no numbers to show.")
