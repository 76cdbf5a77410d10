"""Bayesian and Markov networks, and their compilation to circuits by variable elimination."""
