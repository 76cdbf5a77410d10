"""The ways to evaluate leaves. Each gives a value for every group of leaves, and takes the flows back."""
