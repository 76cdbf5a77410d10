"""Reads, writes and patches files: one file for each format that holds a table, and what they share."""
