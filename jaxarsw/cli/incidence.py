"""What a command writes and prints of who gains and who pays."""

from typing import NamedTuple

import jaxarsw as arsw

from .run import Output, Run

INCIDENCE_FILES = ("incidence.csv", "incidence_blocks.csv", "incidence.png")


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
    return Account(
        dict(zip(INCIDENCE_FILES, outputs, strict=False)), {"incidence": found.summary()}, text
    )
