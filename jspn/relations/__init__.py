"""What holds in every row of a table: finding it, building it into a model, and keeping to it in answers."""
