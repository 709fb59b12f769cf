"""The passes of a linear model through time."""
