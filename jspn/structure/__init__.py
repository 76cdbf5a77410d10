"""Learners of circuit structure, one file each."""
