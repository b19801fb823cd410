"""What a command writes and prints of who gains and who pays, and of traffic and riders."""

from typing import NamedTuple

import jaxarsw as arsw

from .run import Output, Run
from .travel import TRAVEL_FILES

INCIDENCE_FILES = ("incidence.csv", "incidence_blocks.csv", "incidence.png")
ACCOUNT_FILES = (*INCIDENCE_FILES, *TRAVEL_FILES)


class Account(NamedTuple):
    files: dict[str, Output]
    summary: dict[str, object]
    text: str


def account_of(run: Run, new: "arsw.Counterfactual") -> Account:
    """It is printed and drawn only if there are types, or money is raised or spent."""
    from ..io.results.incidence import is_detailed

    with run.step("Finding who gains and who pays"):
        found = arsw.incidence(new)
        tables = [found.to_frame(), found.zones]
        outputs: list[Output] = [*tables, found.plot()] if is_detailed(found) else [*tables]
    text = f"\n\n{found}" * is_detailed(found)
    files, travel = dict(zip(INCIDENCE_FILES, outputs, strict=False)), travel_of(new)
    return Account(files | travel.files, {"incidence": found.summary()} | travel.summary, text)


def travel_of(result: "arsw.Equilibrium") -> Account:
    """Any links and riders. The result prints its own lines on them."""
    from ..io.results.travel import Travel

    travel = Travel.of(result)
    files: dict[str, Output] = {f"{name}.csv": table for name, table in travel.tables.items()}
    return Account(files, travel.summary(), "")
