"""A central boom when some spending is on local goods."""

from exercise import run

if __name__ == "__main__":
    run("nontraded", __doc__)
