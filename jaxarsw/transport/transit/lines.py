"""Lines as a whole: their headways, and what a scenario does to them."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ...errors import InputError, first_few
from ...inputs.names import loose_name, near_miss
from ..network import Network, joined, service_key


def headways_of(links: pd.DataFrame) -> pd.Series:
    """By service: the median over its links of the minutes between its vehicles, or NaN."""
    links = links[links.board & links.headway.notna()]
    each = (1 / links.headway).groupby([links[by] for by in ("service", "start", "end", "pattern")])
    together = each.max().groupby(["service", "start", "end"]).sum()
    return (1 / together).groupby("service").median()


def usual_headway(links: pd.DataFrame, mode: str) -> float:
    """The median over the lines of this mode that have a wait, or else over all. NaN for none."""
    every = headways_of(links)
    headways = every[every > 0]
    alike = headways[headways.index.isin(links.service[links["mode"] == mode])]
    return float((alike if len(alike) else headways).median())


def with_usual_headways(network: Network, like: pd.DataFrame) -> Network:
    """A line with no headway waits as those of `like` do. With no wait it would beat them all."""
    links = network.links
    lacks = links.headway.isna() & (links.pattern < 0)
    usual = {mode: usual_headway(like, mode) for mode in links["mode"][lacks].unique()}
    headway = links.headway.mask(lacks, links["mode"].map(usual).astype(float))
    return replace(network, links=links.assign(headway=headway, assumed=lacks & headway.notna()))


def named(links: pd.DataFrame, wanted: object) -> np.ndarray:
    """Which links are of the line with this id or, failing that, with this name."""
    for names in (links.line, links.service, links.name):
        fitting = [name for name in names.unique() if loose_name(name) == loose_name(str(wanted))]
        if any(fitting):
            return names.isin(fitting).to_numpy()
    raise InputError(
        f"No line of today's network is called {str(wanted)!r}. "
        f"Its lines are {first_few(links.line.unique(), 12)}."
        + near_miss([wanted], [*links.line.unique(), *links.name.unique()])
    )


def changed(today: Network, headways: Mapping[str, float], closed: Sequence[str]) -> Network:
    """A new headway stretches those of all the line's branches and short turns alike."""
    links = today.links
    headway, kept = links.headway.to_numpy().copy(), np.ones(len(links), bool)
    usual = headways_of(links).reindex(links.service).to_numpy()
    for line, minutes in headways.items():
        own = named(links, line)
        headway[own] = minutes * np.nan_to_num(links.headway[own] / usual[own], nan=1)
    for line in closed:
        kept &= ~named(links, line)
    return replace(today, links=links.assign(headway=headway)[kept].reset_index(drop=True))


def extended(today: Network | None, added: Network) -> Network:
    """Today's lines and the new ones. A new one with an old one's name and mode is part of it."""
    added = replace(added, links=added.links.assign(new=True))
    if today is None:
        alone = joined([added])
        return with_usual_headways(alone, alone.links)
    network = joined([today, added])
    old, new = network.links[~network.links.new], network.links[network.links.new].copy()
    lines = old[old.name != ""].drop_duplicates("service")
    other_names = dict(zip(service_key(lines["mode"], lines.name), lines.service, strict=True))
    known = set(old.service.unique())
    new["service"] = [key if key in known else other_names.get(key, key) for key in new.service]
    parts, usual = [old], headways_of(old)
    for service, links in new.groupby("service", sort=False):
        if service in known:
            own = old[old.service == service]
            links = links.assign(line=own.line.iloc[0], name=own.name.iloc[0])
            if links.headway.isna().all():
                onward = _run_on(own[own.pattern >= 0], links)
                parts += onward
                links = links.drop([at for part in onward for at in part.index])
                links = links.assign(headway=usual.get(service, np.nan))
        parts.append(links)
    network = replace(network, links=pd.concat(parts, ignore_index=True))
    return with_usual_headways(network, old if old.headway.notna().any() else new)


def _run_on(old: pd.DataFrame, new: pd.DataFrame) -> list[pd.DataFrame]:
    """The new links, for each timetabled pattern that ends or starts where they branch off."""
    shared = np.intersect1d([old.start, old.end], [new.start, new.end])
    if len(shared) != 1:
        return []
    away, front, depth = pd.Series(np.inf, np.union1d(new.start, new.end)), shared, 0
    while len(front):
        away[front], depth = depth, depth + 1
        near = np.append(new.end[new.start.isin(front)], new.start[new.end.isin(front)])
        front = np.intersect1d(near, away.index[np.isinf(away)])
    outward = away[new.end].to_numpy() > away[new.start].to_numpy()
    parts = []
    for pattern, links in old.groupby("pattern"):
        first, last = links.iloc[0], links.iloc[-1]
        if last.end == shared[0]:
            visit = np.where(new.start == last.end, last.end_visit, 0)
            parts.append(
                new.assign(pattern=pattern, start_visit=visit, headway=last.headway)[outward]
            )
        if first.start == shared[0]:
            parts.append(new.assign(pattern=pattern, headway=first.headway)[~outward])
    # A pattern's vehicles may all pass its end outside the hours that count.
    return [part.assign(board=part.board & part.headway.notna()) for part in parts]


def without_waits(network: Network) -> Network:
    links = network.links.drop(columns="headway", errors="ignore")
    return Network(network.points, links, network.ids, names=network.names)
