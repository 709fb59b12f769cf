"""Where the progress of a study, of a fit, or of all cells of a sweep, is kept."""

import json
import os
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from kfjax.compiler.xla.extensions import inside_transformation
from kfjax.data import archive
from kfjax.runtime.checkpoints.identity import plain_name

Saved = tuple[dict[str, Any], dict[str, np.ndarray]]  # a header, and its arrays

_SAVE_EVERY = 2.0  # seconds
_WORK_FOR_EACH_WRITE = 10  # times as long as it took, so that a large file does not slow a study


def verb_of(header: dict[str, Any]) -> str:
    """The verb that wrote a checkpoint."""
    return header.get("verb", "sweep" if "cells" in header else "monte_carlo")


def refusal(path: str | os.PathLike[str], *differing: str, work: str = "study") -> ValueError:
    """The error for a study or a fit that is not the file's own."""
    return ValueError(
        f"checkpoint {path} is from a {work} with another {' and '.join(differing)}; "
        "it was left as it is. Use the same arguments, or another path."
    )


class ProgressStore(NamedTuple):
    """One study's place in a file."""

    path: Any
    saved: Saved | None
    save: Callable[[dict[str, Any], dict[str, np.ndarray]], None]
    is_due: Callable[[], bool]


class CheckpointFile:
    """A checkpoint on disk. Of several processes, only the first writes it."""

    def __init__(self, path: str | os.PathLike[str], verb: str = "monte_carlo") -> None:
        if inside_transformation():
            raise ValueError("checkpoint cannot be written under jit or vmap; call it outside.")
        if not isinstance(path, str | os.PathLike):
            raise ValueError(f"checkpoint is {path!r:.60}; expected the path of a file.")
        self.path, self._due = path, time.monotonic() + _SAVE_EVERY
        self.saved: Saved | None = archive.read(path) if os.path.exists(path) else None
        if self.saved and self.saved[0].get("kind") != "checkpoint":
            raise ValueError(f"{path} is not a checkpoint; it was left as it is.")
        if self.saved and (own := verb_of(self.saved[0])) != verb:
            raise ValueError(
                f"checkpoint {path} is from kf.{own}; it was left as it is. Use another path."
            )

    def whole(self) -> ProgressStore:
        """The whole file, as the place of one study."""
        return ProgressStore(self.path, self.saved, self.save, self.is_due)

    def has_no_groups(self) -> bool:
        """Whether the file holds a study that scored no groups of states."""
        settings = self.saved and self.saved[0].get("settings")
        return isinstance(settings, dict) and not settings.get("groups")

    def is_due(self) -> bool:
        """Whether enough has been done since the last write."""
        return time.monotonic() > self._due

    def save(self, header: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
        began = time.monotonic()
        if jax.process_index() == 0:
            archive.write(self.path, header, arrays)
        now = time.monotonic()
        self._due = now + max(_SAVE_EVERY, _WORK_FOR_EACH_WRITE * (now - began))


class SweepFile:
    """The progress of each cell, which is known by its labels. Cells of other grids are kept."""

    def __init__(self, path: str | os.PathLike[str], places: list[dict[str, Any]]) -> None:
        self._file, self._unwritten = CheckpointFile(path, "sweep"), False
        self._names = [json.dumps(plain_name(tuple(sorted(place.items())))) for place in places]
        self._cells: dict[str, Saved] = {}
        if self._file.saved:
            header, arrays = self._file.saved
            try:
                own: list[dict] = [{} for _ in header["cells"]]
                for name, array in arrays.items():
                    cell, _, rest = name.partition(".")
                    own[int(cell)][rest] = array
                self._cells = {
                    c["labels"]: (c, a) for c, a in zip(header["cells"], own, strict=True)
                }
            except (IndexError, KeyError, TypeError, ValueError) as error:
                raise archive.damaged(path) from error
            if self._cells.keys().isdisjoint(self._names):
                raise refusal(path, "grid")

    def saved_first(self) -> list[int]:
        """The order in which to run the cells, so that the file of another sweep shows at once."""
        return sorted(range(len(self._names)), key=lambda i: self._names[i] not in self._cells)

    def of_cell(self, index: int) -> ProgressStore:

        def save(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
            first = not self._cells  # a path that cannot be written shows before long work
            self._cells[name], self._unwritten = (header | {"labels": name}, arrays), True
            if first or self._file.is_due():
                self.flush()

        name = self._names[index]
        return ProgressStore(self._file.path, self._cells.get(name), save, self._file.is_due)

    def flush(self) -> None:
        """Write any progress that has not been saved."""
        if self._unwritten:
            self._unwritten, (headers, own) = False, zip(*self._cells.values(), strict=True)
            arrays = {f"{i}.{name}": a for i, each in enumerate(own) for name, a in each.items()}
            self._file.save({"kind": "checkpoint", "cells": headers}, arrays)
