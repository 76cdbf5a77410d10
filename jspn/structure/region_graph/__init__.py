"""Circuits over nested regions of the variables, such as the parts of an image."""

from jspn.structure.region_graph.learner import region_graph

__all__ = ["region_graph"]
