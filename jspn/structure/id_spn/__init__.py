"""ID-SPN, and the Markov networks that are its leaves."""

from jspn.structure.id_spn.learner import id_spn

__all__ = ["id_spn"]
