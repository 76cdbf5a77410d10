"""The distributions at the leaves, one file a family."""
