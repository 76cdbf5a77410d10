"""The product of two models: which pairs of nodes it needs, and what their leaves multiply to."""

from jspn.algebra.multiply.product import multiply

__all__ = ["multiply"]
