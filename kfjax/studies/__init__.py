"""Simulation, Monte Carlo studies, error analysis and diagnostics."""
