"""Where the progress of a study, or of all cells of a sweep, is kept."""

import os
import time
from typing import Any

import jax
import numpy as np

from kfjax import archive
from kfjax.xla.extensions import inside_transformation

Saved = tuple[dict[str, Any], dict[str, np.ndarray]]  # a header, and its arrays

_SAVE_EVERY = 2.0  # seconds
_WORK_FOR_EACH_WRITE = 10  # times as long as it took, so that a large file does not slow a study


class CheckpointFile:
    """One study's. Of several processes, the first writes."""

    def __init__(self, path: Any, verb: str = "monte_carlo") -> None:
        if inside_transformation():
            raise ValueError("checkpoint cannot be written under jit or vmap; call it outside.")
        self.path, self._due = path, time.monotonic() + _SAVE_EVERY
        self.saved: Saved | None = archive.read(path) if os.path.exists(path) else None
        if self.saved and self.saved[0].get("kind") != "checkpoint":
            raise ValueError(f"{path} is not a checkpoint; it was left as it is.")
        if self.saved and (own := "sweep" if "cells" in self.saved[0] else "monte_carlo") != verb:
            raise ValueError(
                f"checkpoint {path} is from kf.{own}; it was left as it is. Use another path."
            )

    def has_no_groups(self) -> bool:
        """Whether it holds a study that scored none."""
        settings = self.saved and self.saved[0].get("settings")
        return isinstance(settings, dict) and not settings.get("groups")

    def refusal(self, *differing: str) -> ValueError:
        """The error for a study that is not the file's own."""
        return ValueError(
            f"checkpoint {self.path} is from a study with another {' and '.join(differing)}; "
            "it was left as it is. Use the same arguments, or another path."
        )

    def is_due(self) -> bool:
        """Whether enough has been done since the last write."""
        return time.monotonic() > self._due

    def save(self, header: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
        """Write it now."""
        began = time.monotonic()
        if jax.process_index() == 0:
            archive.write(self.path, header, arrays)
        now = time.monotonic()
        self._due = now + max(_SAVE_EVERY, _WORK_FOR_EACH_WRITE * (now - began))
