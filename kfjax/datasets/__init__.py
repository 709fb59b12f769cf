"""Real data, for examples and checks."""

from importlib import resources
from typing import NamedTuple

import numpy as np

from kfjax.core.pickling import pickled_by_name

__all__ = ["Nile", "nile"]


@pickled_by_name
class Nile(NamedTuple):
    """The years, and the river's flow in each, in 10⁸ m³."""

    year: np.ndarray
    volume: np.ndarray


def nile() -> Nile:
    """The yearly flow of the Nile at Aswan, 1871 to 1970.

    Public domain; from Cobb, Biometrika 65 (1978).

    Returns:
        The 100 years, and the flow in each.

    Examples:
        >>> year, volume = kf.datasets.nile()
        >>> int(year[0]), float(volume[0]), volume.shape
        (1871, 1120.0, (100,))
    """
    lines = resources.files(__name__).joinpath("nile.csv").read_text().splitlines()
    year, volume = np.loadtxt(lines, delimiter=",", skiprows=1, unpack=True)
    return Nile(year.astype(int), volume)
