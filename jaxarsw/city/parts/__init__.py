"""The parts of an economy: those of the main model, and the variants that change it."""
