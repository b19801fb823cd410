"""`jaxarsw best-policy`."""

from dataclasses import replace
from typing import Annotated, Any, Literal

from typer import Option

import jaxarsw as arsw

from ..errors import InputError
from . import options
from .incidence import ACCOUNT_FILES, account_of
from .job import ANY_CHANGE, ClosureOption, Job, ShockOptions, inversion_summary, solves
from .policy import Policy, flag, number_in
from .travel import TravelChanges, link_in

_FIND = Option(
    help="A tax on --tax-area or on every block, a toll at --cordon, or for each --link a "
    "toll or the vehicles an hour to add."
)
_BETWEEN = Option(metavar="LOW HIGH", help="Its bounds, as in 0 5% for a tax.")
_WEIGHT = Option(
    metavar="TYPE=NUMBER",
    help="The weight of a type's utility. May be repeated. By default, its share of all pay.",
)
_LINK = Option(
    "--link",
    metavar="LINK[=UNIT_COST]",
    help="A road to toll or widen, by its id or its two ends, as in 8,6. With --spend, it may have "
    "its own cost of a vehicle an hour. May be repeated.",
)
_SPEND = Option(metavar="MONEY", help="The most that the added capacity may cost.")
_UNIT_COST = Option(metavar="MONEY", help="What room for a vehicle an hour costs, by default 1.")
_FILES = ("best_policy.csv", "trials.csv", "best_policy.png", "blocks.csv")
_PLACES = {"property_tax": ("tax_area", "tax_radius"), "toll": ("cordon",)}


@solves({name: each for name, each in ANY_CHANGE.items() if name != "no_budget"})
def best_policy(
    job: Job,
    find: Annotated[Literal["property-tax", "toll", "road-toll", "capacity"], _FIND],
    between: Annotated[tuple[str, str], _BETWEEN],
    links: Annotated[list[str] | None, _LINK] = None,
    spend: Annotated[float | None, _SPEND] = None,
    unit_cost: Annotated[float | None, _UNIT_COST] = None,
    weight: Annotated[list[str] | None, _WEIGHT] = None,
    closure: ClosureOption = "closed",
    save: options.Save = None,
) -> None:
    """Find the tax, tolls or road capacity that most raise the types' weighted utility."""
    from ..city.lines import with_lines
    from ..io.networks.output import lines_beside

    run = job.start("best-policy", (*_FILES, *ACCOUNT_FILES))
    save_result, change = run.saver(save), job.change or ShockOptions()
    name: Any = find.replace("-", "_")
    policy, bounds = change.policy, _bounds(between, name)
    _check_road_options(job, name, links or [], spend, unit_cost)
    if (policy.summary() | change.travel.summary()).get(name):
        raise InputError(f"--{find} is what is to be found. Give its bounds alone, with --between.")
    if name == "toll" and not policy.cordon:
        raise InputError("--find toll needs --cordon, which says where it is paid.")
    weights = options.numbers("weight", weight, "a type and its weight, as in low=2")
    # The budget is added below, since it must balance even if nothing else raises revenue.
    kept = {key: x for key, x in vars(policy).items() if key not in _PLACES.get(name, ())}
    others = replace(Policy(**kept), cost=None, local_ownership=None, no_budget=True)
    inputs = replace(job, change=replace(change, policy=others)).read(run)
    with run.step("Reading where it is paid"):
        city, budget = (
            inputs.observed.city,
            policy.budget(has_revenue=name != "capacity" or _has_revenue(inputs.shock)),
        )
        place = list(city.ids or city.index), job.reading, change.crs
        lines = lines_beside(change.new_times, city)
        if links:
            where = _chosen(change.travel, inputs.observed, links, spend, unit_cost)
        elif name == "toll":
            where = {"where": policy.inside_cordon(*place)}
        else:
            where = {"where": policy.taxed(*place, lines)}
    base = job.invert(run, inputs)
    with run.step("Searching") as progress:
        best = arsw.best_policy(
            base,
            name,
            bounds,
            weights=weights or None,
            **where,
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
    found = {str(label): float(value) for label, value in best.table["value"].items()}
    summary["policy"] = found | change.travel.summary() | policy.summary()
    files = dict(zip(_FILES, outputs, strict=True))
    run.finish(f"{best}{account.text}", summary, files | account.files)


def _check_road_options(
    job: Job, name: str, links: list[str], spend: float | None, unit_cost: float | None
) -> None:
    is_road, find = name not in _PLACES, f"--find {flag(name)[2:]}"
    for is_wrong, problem in (
        (
            is_road and not job.reading.sources.travel.traffic,
            f"{find} needs a city file with [traffic].",
        ),
        (is_road and not links, f"{find} needs --link for each road, as in --link 8,6."),
        (links and not is_road, "--link is for --find road-toll or --find capacity."),
        (name != "capacity" and spend is not None, "--spend is for --find capacity."),
        (name == "capacity" and spend is None, f"{find} needs --spend, the most that it may cost."),
        (spend is None and unit_cost is not None, "--unit-cost is for --spend."),
    ):
        if is_wrong:
            raise InputError(problem)


def _has_revenue(shock: "arsw.Shock") -> bool:
    charges = shock.toll, shock.property_tax, shock.roads and shock.roads.toll
    return any(each is not None for each in charges) or bool(shock.modes and shock.modes.fares)


def _chosen(
    travel: TravelChanges,
    observed: "arsw.Observed",
    texts: list[str],
    spend: float | None,
    unit_cost: float | None,
) -> dict[str, Any]:
    """The links of `best_policy`, and what they may cost."""
    assert observed.traffic is not None
    known, keys, costs = travel.links(observed.traffic)[0], [], []
    for text in texts:
        link, equals, written = text.rpartition("=")
        cost = number_in(written) if equals and spend is not None else None
        keys.append(link_in(known, "link", text if cost is None else link, text))
        costs.append(unit_cost if cost is None else cost)
    if None in costs and any(cost is not None for cost in costs):
        raise InputError("Only some links have a cost. Give the others' with --unit-cost.")
    return {"where": keys, "spend": spend, "unit_cost": 1.0 if None in costs else costs}


def _bounds(texts: tuple[str, str], name: str) -> tuple[float, float]:
    low, high = map(number_in, texts)
    if low is None or high is None or not low < high:
        raise InputError(f"--between {' '.join(texts)}: give two numbers, the lower one first.")
    if name != "property_tax" and "%" in "".join(texts):
        unit = "capacity is vehicles an hour" if name == "capacity" else "a toll is money"
        raise InputError(f"--between {' '.join(texts)}: {unit}, and not per cent.")
    if name == "property_tax" and high >= 1 and not texts[1].endswith("%"):
        raise InputError(
            f"--between {' '.join(texts)} would allow a tax of {high:.0%}. Write {texts[1]}% or "
            f"{high / 100:g} if that is what you mean."
        )
    return low, high
