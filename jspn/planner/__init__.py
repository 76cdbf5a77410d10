"""From a circuit to its `Program`, once, in NumPy."""
