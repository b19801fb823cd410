"""Division under other spillovers, with the fundamentals held fixed.

New parameters reshape even the whole city. So each column compares the divided city with the
whole one under the same parameters, and a last table gives what the parameters do alone.
"""

import pandas as pd
from berlin import Berlin
from exercise import Findings, divide, run, treatment_effects

from jaxarsw import counterfactual, invert


def study(town: Berlin) -> Findings:
    base = invert(town.city)
    params = base.params
    variants = {
        "Default": params,
        "No production": params.replace(lambda_=0.0),
        "No residential": params.replace(eta=0.0),
        "Half the decay": params.replace(delta=params.delta / 2, rho=params.rho / 2),
    }
    whole = {name: counterfactual(base, params=new) for name, new in variants.items()}
    found = treatment_effects(town, {name: (c, divide(c, town)) for name, c in whole.items()})
    utility = pd.Series({name: float(city.ratio("utility")) for name, city in whole.items()})
    alone = utility.to_string(float_format="{:.3f}".format)
    return found._replace(
        report=f"{found.report}\n\nUtility of the whole city, over the default's\n{alone}",
        table=found.table.assign(whole_city_utility_ratio=found.table["scenario"].map(utility)),
    )


if __name__ == "__main__":
    run("spillovers", __doc__, study)
