"""Warnings that point at the caller's own line."""

import sys
import warnings

from kfjax.compiler.xla.digests import PACKAGE_FOLDER


def warn(message: str) -> None:
    """Warn at the first frame outside kfjax."""
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(PACKAGE_FOLDER):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)
