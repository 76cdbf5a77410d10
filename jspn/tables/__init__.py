"""Cells, files and frames: from what users keep to rows of numbers, and back."""
