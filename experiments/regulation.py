"""Lifting or tightening the rules against commercial use in the centre."""

import numpy as np
from berlin import Berlin
from exercise import Findings, run
from variants import central, compare

from jaxarsw import Shock, counterfactual, invert


def study(town: Berlin) -> Findings:
    wedge = np.where(central(town), 1.2, 1.0)
    base = invert(town.city.replace(wedge=wedge))
    factors = {"Lifted": 1 / wedge, "Halved": wedge**-0.5, "Doubled": wedge}
    cases = {name: counterfactual(base, Shock(wedge=factor)) for name, factor in factors.items()}
    return compare(town, "From an assumed central wedge of 1.2, changed in logs", cases)


if __name__ == "__main__":
    run("regulation", __doc__, study)
