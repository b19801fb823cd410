"""The utility in the wider economy at which the divided West has a given population."""

from exercise import run
from history import divided

if __name__ == "__main__":
    run("population", __doc__, divided)
