"""Simultaneous inversion beside the sequential one."""

from exercise import run

if __name__ == "__main__":
    run("simultaneous", __doc__)
