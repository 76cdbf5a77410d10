"""Pictures, on matplotlib. Each function takes ``ax``, or makes a figure, and returns the axes."""

from jspn.plot.curves import convergence
from jspn.plot.distributions import density, marginals
from jspn.plot.graph import circuit, induced_tree
from jspn.plot.networks import network
from jspn.plot.pixels import images

__all__ = ["circuit", "convergence", "density", "images", "induced_tree", "marginals", "network"]
