"""Where the gain from a made-up rail line comes from."""

from exercise import run

if __name__ == "__main__":
    run("rail_line", __doc__)
