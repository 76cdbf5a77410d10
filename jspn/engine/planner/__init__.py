"""Lays a circuit out by its shape, once, in NumPy."""
