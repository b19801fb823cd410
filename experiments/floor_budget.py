"""Where to build: the floor space that raises welfare most, for a budget."""

from exercise import run

if __name__ == "__main__":
    run("floor_budget", __doc__)
