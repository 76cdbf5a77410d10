"""The back end in plain JAX: one file for each kind of layer, and the passes through them."""
