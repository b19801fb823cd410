"""A central boom in the 2010 model and in the main one.

Both have production spillovers only, so what differs is how people choose where to live.
"""

from berlin import Berlin
from exercise import Findings, run
from variants import central_boom, compare

import jaxarsw
from jaxarsw import Params, model_2010


def study(town: Berlin) -> Findings:
    cases = {}
    for name, model in {"2010 model": model_2010, "Main model": jaxarsw}.items():
        base = model.invert(town.city, Params(eta=0))
        for closure in ("open", "closed"):
            cases[f"{name}, {closure}"] = model.counterfactual(base, central_boom(town), closure)
    return compare(town, "With 5% more productivity in the centre", cases)


if __name__ == "__main__":
    run("model_2010", __doc__, study)
