"""A central boom when floor space answers its price."""

from exercise import run

if __name__ == "__main__":
    run("elastic_supply", __doc__)
