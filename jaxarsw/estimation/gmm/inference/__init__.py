"""What an estimate says about itself: weights, standard errors, tests and doubts."""
