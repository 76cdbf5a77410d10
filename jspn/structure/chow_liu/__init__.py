"""Chow-Liu trees, and the forests over columns that they are made of."""

from jspn.structure.chow_liu.learner import chow_liu

__all__ = ["chow_liu"]
