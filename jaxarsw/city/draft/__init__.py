"""The model of the Berlin paper's 2010 draft. Equation numbers refer to its technical appendix."""
