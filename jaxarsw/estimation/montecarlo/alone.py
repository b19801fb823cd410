"""One replication by `solve` and the search of `estimate`: slower, but it can say why it fails."""

import numpy as np

from ...city.equilibrium import solve
from ...city.results import Equilibrium
from ..gmm.inference.paper import noise_at, paper_inference
from ..gmm.search import Search
from ..gmm.steps import Method
from .design import Design
from .economy import Economy
from .estimator import Fit, fit_at, pose
from .history import commuting_facts, observed


def replicate_alone(design: Design, seed: int, number: int) -> Fit:
    given, west = design.fundamentals, design.west
    drawn, minutes = np.asarray(Economy.of(design, seed).draw(number)), given.travel_time

    def period(index: int, population: float, start: Equilibrium | None) -> Equilibrium:
        names = ("production_fundamentals", "residential_fundamentals", "floor_space")
        own = given.replace(**dict(zip(names, drawn[index], strict=True)))
        return solve(own, design.params, population=population, start=start)

    before = period(0, design.population, None)
    after = period(1, float(np.asarray(before.workers)[west].sum()), before)
    facts = [float(fact) for fact in commuting_facts(after, minutes, float(design.threshold))]
    sample, problem = pose(design, observed(before, minutes), observed(after, minutes, west), facts)
    search = Search(sample, *problem, Method(), lambda _: None)
    last = search.run()
    noise = noise_at(search.surface, problem.weighting.pairs, last.minima.point)
    return fit_at(last, paper_inference(search.pooled, noise, last.minima.point, last.weights))
