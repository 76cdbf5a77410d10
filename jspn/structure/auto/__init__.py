"""`auto`: the search, its candidates and its report."""

from jspn.structure.auto.search import auto

__all__ = ["auto"]
