"""The paper's constructions as functions."""
