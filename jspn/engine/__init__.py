"""From a circuit to a plan, and the passes that run it."""
