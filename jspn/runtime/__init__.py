"""Brings checked rows to the engine: in chunks, over devices, and over hosts."""
