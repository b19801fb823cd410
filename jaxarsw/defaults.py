"""The defaults that both a function and a command's help show. Help must not wait for JAX."""

TOLERANCE = 1e-10  # the largest residual that a solver accepts
GAP, MAX_ROUNDS = 1e-10, 1_000  # of an assignment of traffic

# The Berlin paper's values, in km/h and minutes.
SPEEDS = {"walk": 5.0, "rail": 25.0, "subway": 25.0, "tram": 14.5, "bus": 14.3}
TRANSFER_MINUTES = 3.0
AGE_COHORTS = (5, 15, 25, 35, 45, 55, 65, 75, 85)  # of buildings, in years

FREE_2010 = ("nu", "epsilon", "lambda_", "delta")  # the parameters that the 2010 model estimates

LAST_YEAR = 2020  # of a land-use economy
# The land-use parameters that are estimated, within the bounds of the paper's appendix, B.2.4.5.
LAND_USE_BOUNDS = {
    "c": (0.65, 0.71),
    "s": (0.17, 0.2),
    "nu": (0.02, 0.029),
    "a": (1.6, 1.73),
    "sigma": (0.7, 2.0),
    "gamma": (0.28, 0.31),
}
