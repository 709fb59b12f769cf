"""Figures, with matplotlib (the `plot` extra). Each function takes `ax=` and returns it.

Without `ax`, a function makes a figure and returns its first panel, whose `figure` can be saved.
"""

from kfjax.plot.claims import mse, nees
from kfjax.plot.errors import distribution, rmse
from kfjax.plot.estimates import estimate, gains
from kfjax.plot.fits import history, innovations
from kfjax.plot.sweeps import sweep
from kfjax.plot.tracks import track

__all__ = [
    "distribution",
    "estimate",
    "gains",
    "history",
    "innovations",
    "mse",
    "nees",
    "rmse",
    "sweep",
    "track",
]
