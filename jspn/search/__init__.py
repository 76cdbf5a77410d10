"""The most probable values of some variables, by branch and bound."""
