"""Gravity between districts, when it holds exactly between blocks."""

from exercise import run

if __name__ == "__main__":
    run("gravity_aggregation", __doc__)
