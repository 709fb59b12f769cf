"""Outliers and switching modes, by Gaussian steps that are weighted or mixed."""
