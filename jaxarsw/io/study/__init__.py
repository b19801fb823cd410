"""A study: the TOML file that names an estimate's data and options."""

from .read import read_study

__all__ = ["read_study"]
