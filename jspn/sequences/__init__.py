"""Models and constraints of sequences."""
