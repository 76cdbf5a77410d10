"""One file for each format that holds a table, and the grid that text and sheets share."""
