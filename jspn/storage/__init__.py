"""Reads and writes whole files, as bytes or as text, whatever they hold."""
