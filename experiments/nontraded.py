"""A central boom when some spending is on local goods.

Goods bought at home need jobs beside every home, so half of all jobs are moved there.
"""

from berlin import Berlin
from exercise import Findings, run
from variants import central_boom, compare

from jaxarsw import Params, counterfactual, invert

SHARES = {"None": (0, 0), "At work": (0.2, 0), "At home": (0, 0.2), "Half and half": (0.1, 0.1)}


def study(town: Berlin) -> Findings:
    city = town.city.replace(workers=(town.city.workers + town.city.residents) / 2)
    cases = {
        name: counterfactual(
            invert(city, Params(nontraded_work=work, nontraded_home=home)), central_boom(town)
        )
        for name, (work, home) in SHARES.items()
    }
    return compare(town, "With 5% more productivity in the centre, and 20% spent locally", cases)


if __name__ == "__main__":
    run("nontraded", __doc__, study)
