"""Functions that read their inputs from files, and then compute."""
