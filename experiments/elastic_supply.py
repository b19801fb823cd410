"""A central boom when floor space answers its price.

Spillovers are off, since with them a very elastic city tips.
"""

from berlin import Berlin
from exercise import Findings, run
from variants import central, central_boom, compare

from jaxarsw import Params, counterfactual, invert


def study(town: Berlin) -> Findings:
    base = invert(town.city, Params(lambda_=0, eta=0))
    builders = base.params.mu / (1 - base.params.mu)
    elasticities = {
        "Fixed": 0.0,
        "Elasticity 1": 1.0,
        "As builders would": builders,
        "As builders would, outside the centre": builders * ~central(town),
    }
    cases = {
        name: counterfactual(base, central_boom(town), floor_supply_elasticity=elasticity)
        for name, elasticity in elasticities.items()
    }
    return compare(town, "With 5% more productivity in the centre", cases)


if __name__ == "__main__":
    run("elastic_supply", __doc__, study)
