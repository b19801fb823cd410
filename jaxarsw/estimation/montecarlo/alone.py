"""One replication by `solve` and the search of `estimate`: slower, but it can say why it fails."""

import numpy as np

from ...city.equilibrium import solve
from ...city.results import Equilibrium
from ..gmm.results import Estimate
from ..gmm.search import Search
from ..gmm.steps import Method
from .design import Design
from .economy import Economy
from .estimator import pose
from .history import commuting_facts, observed


def replicate_alone(design: Design, seed: int, number: int) -> Estimate:
    given, west, economy = design.fundamentals, design.west, Economy.of(design, seed)
    drawn, minutes = np.asarray(economy.draw(number)), given.travel_time

    def period(index: int, population: float, start: Equilibrium | None) -> Equilibrium:
        names = ("production_fundamentals", "residential_fundamentals", "floor_space")
        own = given.replace(**dict(zip(names, drawn[index], strict=True)))
        return solve(own, design.params, population=population, start=start)

    before = period(0, design.population, None)
    after = period(1, float(np.asarray(before.workers)[west].sum()), before)
    exact = commuting_facts(after, minutes, float(design.threshold))
    facts, errors = np.asarray(economy.measured(number, exact)).tolist()
    cities = observed(before, minutes), observed(after, minutes, west)
    sample, procedure, problem = pose(design, *cities, facts, errors)
    search = Search(sample, *problem, Method(), lambda _: None)
    last = search.run()
    return procedure.conclude(search.surface, last, search.window)
