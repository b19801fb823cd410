"""Lifting or tightening the rules against commercial use in the centre."""

from exercise import run

if __name__ == "__main__":
    run("regulation", __doc__)
