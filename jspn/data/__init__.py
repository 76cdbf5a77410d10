"""Variables, batches and tables."""
