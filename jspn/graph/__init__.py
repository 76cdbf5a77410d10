"""The DAG as arrays: order, scopes and validation. NumPy only."""
