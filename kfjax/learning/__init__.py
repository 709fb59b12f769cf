"""Parameterisations, gradient fits, EM and standard errors."""
