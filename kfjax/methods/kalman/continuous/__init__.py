"""Estimation in continuous time."""
