"""The objective, the rules that climb it, and the training loop."""
