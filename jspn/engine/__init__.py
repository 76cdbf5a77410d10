"""The three operations on a `Program`, and their rules for JAX."""
