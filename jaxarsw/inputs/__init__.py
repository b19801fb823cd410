"""Checks of what users pass to any model: names, labelled arrays and counts."""
