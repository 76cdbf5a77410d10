"""Circuits, their parameters, and the ways to assemble them."""
