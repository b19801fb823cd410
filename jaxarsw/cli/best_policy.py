"""`jaxarsw best-policy`."""

from dataclasses import replace
from typing import Annotated, Literal

from typer import Option

import jaxarsw as arsw

from ..errors import InputError
from . import options
from .incidence import INCIDENCE_FILES, account_of
from .job import ANY_CHANGE, ClosureOption, Job, ShockOptions, inversion_summary, solves
from .policy import Policy, number_in

_FIND = Option(help="A tax on --tax-area or on every block, or a toll at --cordon.")
_BETWEEN = Option(metavar="LOW HIGH", help="Its bounds, as in 0 5% for a tax.")
_WEIGHT = Option(
    metavar="TYPE=NUMBER",
    help="The weight of a type's utility. May be repeated. By default, its share of all pay.",
)
_FILES = ("best_policy.csv", "trials.csv", "best_policy.png", "blocks.csv")
_PLACES = {"property_tax": ("tax_area", "tax_radius"), "toll": ("cordon",)}


@solves({name: each for name, each in ANY_CHANGE.items() if name != "no_budget"})
def best_policy(
    job: Job,
    find: Annotated[Literal["property-tax", "toll"], _FIND],
    between: Annotated[tuple[str, str], _BETWEEN],
    weight: Annotated[list[str] | None, _WEIGHT] = None,
    closure: ClosureOption = "closed",
    save: options.Save = None,
) -> None:
    """Find the tax or toll that most raises a weighted sum of the types' utility."""
    from ..city.lines import with_lines
    from ..io.networks.output import lines_beside

    run = job.start("best-policy", (*_FILES, *INCIDENCE_FILES))
    save_result, change = run.saver(save), job.change or ShockOptions()
    name: Literal["property_tax", "toll"] = "toll" if find == "toll" else "property_tax"
    policy, bounds = change.policy, _bounds(between, name)
    if getattr(policy, name):
        raise InputError(f"--{find} is what is to be found. Give its bounds alone, with --between.")
    if name == "toll" and not policy.cordon:
        raise InputError("--find toll needs --cordon, which says where it is paid.")
    weights = options.numbers("weight", weight, "a type and its weight, as in low=2")
    # The budget is added below, since it must balance even if nothing else raises revenue.
    kept = {key: x for key, x in vars(policy).items() if key not in _PLACES[name]}
    others = replace(Policy(**kept), cost=None, local_ownership=None, no_budget=True)
    inputs = replace(job, change=replace(change, policy=others)).read(run)
    with run.step("Reading where it is paid"):
        city, budget = inputs.observed.city, policy.budget(has_revenue=True)
        place = list(city.ids or city.index), job.reading, change.crs
        lines = lines_beside(change.new_minutes, city)
        where = policy.inside_cordon(*place) if name == "toll" else policy.taxed(*place, lines)
    base = job.invert(run, inputs)
    with run.step("Searching") as progress:
        best = arsw.best_policy(
            base,
            name,
            bounds,
            weights=weights or None,
            where=where,
            shock=inputs.shock,
            budget=budget,
            closure=closure,
            progress=progress,
            **inputs.how,
        )
        best = replace(best, result=with_lines(best.result, lines))
        outputs = (best.to_frame(), best.history, best.plot(), best.result.to_frame())
    account = account_of(run, best.result)
    save_result(best)
    summary = best.summary() | account.summary | job.summary() | inversion_summary(base)
    summary["policy"] = {name: best.value} | policy.summary()
    files = dict(zip(_FILES, outputs, strict=True))
    run.finish(f"{best}{account.text}", summary, files | account.files)


def _bounds(texts: tuple[str, str], name: str) -> tuple[float, float]:
    low, high = map(number_in, texts)
    if low is None or high is None or not low < high:
        raise InputError(f"--between {' '.join(texts)}: give two numbers, the lower one first.")
    if name == "toll" and "%" in "".join(texts):
        raise InputError(f"--between {' '.join(texts)}: a toll is money, and not per cent.")
    if name == "property_tax" and high >= 1 and not texts[1].endswith("%"):
        raise InputError(
            f"--between {' '.join(texts)} would allow a tax of {high:.0%}. Write {texts[1]}% or "
            f"{high / 100:g} if that is what you mean."
        )
    return low, high
