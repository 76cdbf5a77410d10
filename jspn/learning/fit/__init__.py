"""The training loop, and its parts."""

from jspn.learning.fit.loop import fit

__all__ = ["fit"]
