"""LearnSPN, and its clustering of rows."""

from jspn.structure.learn_spn.learner import learn_spn

__all__ = ["learn_spn"]
