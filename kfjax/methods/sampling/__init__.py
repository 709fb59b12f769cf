"""Filters that carry a sample of states instead of a covariance. A sample is ``(n, size)``."""
