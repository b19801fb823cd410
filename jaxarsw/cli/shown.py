"""The defaults and names that help shows, without the libraries that their homes import.

A test holds each equal to the value in its home.
"""

TOLERANCE = 1e-10
FACTORS = ("productivity", "amenity", "floor_space", "wedge")
SPEEDS = {"walk": 5.0, "rail": 25.0, "subway": 25.0, "tram": 14.5, "bus": 14.3}
TRANSFER_MINUTES = 3.0
AGE_COHORTS = (5, 15, 25, 35, 45, 55, 65, 75, 85)
FREE_2010 = ("nu", "epsilon", "lambda_", "delta")
LAST_YEAR = 2020
FREE_LAND_USE = ("c", "s", "nu", "a", "sigma", "gamma")
EXTENSIONS = (
    "sigma-low",
    "sigma-high",
    "omega-low",
    "omega-high",
    "flat-supply",
    "congestion",
    "agglomeration",
    "aggregate-agglomeration",
    "commuting-distance",
)
