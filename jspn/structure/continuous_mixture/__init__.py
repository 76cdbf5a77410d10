"""Continuous mixtures, and their network."""

from jspn.structure.continuous_mixture.learner import continuous_mixture

__all__ = ["continuous_mixture"]
