"""Figures, with matplotlib (the `plot` extra). Each function takes `ax=` and returns it.

Lines differ in style as well as in colour, and the colours are Okabe and Ito's, which people
with any common colour blindness can tell apart.
"""

from kfjax.plot.claims import mse, nees
from kfjax.plot.estimates import estimate, gains
from kfjax.plot.fits import history, innovations

__all__ = ["estimate", "gains", "history", "innovations", "mse", "nees"]
