"""A central boom in the 2010 model and in the main one."""

from exercise import run

if __name__ == "__main__":
    run("model_2010", __doc__)
