"""Reunification: the West of 1986 joins an East with the fundamentals of another year."""

from exercise import run
from history import reunited

if __name__ == "__main__":
    run("reunification", __doc__, reunited)
