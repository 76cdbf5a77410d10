"""Variables, batches, and rows of numbers: checked, encoded and streamed."""
