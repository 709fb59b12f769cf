"""Nonlinear estimation: linearise, then take the linear step."""
