"""How far a counterfactual can be trusted, and what a little more of something is worth."""
