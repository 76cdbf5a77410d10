"""Learners of circuit structure: one file or one folder each."""
