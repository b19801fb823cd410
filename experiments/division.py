"""Division: the Wall cuts the West off, and its fundamentals stay as they were.

Without spillovers the city is inverted anew, so both columns start from the same observed city.
"""

from berlin import Berlin
from exercise import MODELS, Findings, divide, run, treatment_effects

from jaxarsw import invert


def study(town: Berlin) -> Findings:
    bases = {name: invert(town.city, params) for name, params in MODELS.items()}
    return treatment_effects(town, {name: (b, divide(b, town)) for name, b in bases.items()})


if __name__ == "__main__":
    run("division", __doc__, study)
