"""The file container: a NumPy ``.npz`` of plain arrays, one of which is a JSON header."""

import json
import os
import secrets
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

VERSION = 1
_HEADER = "kfjax"


def write(path: str | os.PathLike, header: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
    """Write atomically: whatever happens, the file is either the old one or the new one."""
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"path is in {target.parent}, which does not exist; create it.")
    text = json.dumps({"format": "kfjax", "version": VERSION, **header})
    contents: dict[str, Any] = {_HEADER: np.frombuffer(text.encode(), np.uint8), **arrays}
    draft = target.with_name(f".{target.name}.{secrets.token_hex(4)}.tmp")
    try:
        with draft.open("xb") as file:
            np.savez(file, allow_pickle=False, **contents)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def damaged(path: str | os.PathLike) -> ValueError:
    """The error for a file that cannot be understood."""
    return ValueError(
        f"{path} is truncated, damaged or not a kfjax file; it was left as it is. "
        "Restore it from a copy, or choose another path."
    )


def read(path: str | os.PathLike) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The header and the arrays. Every array is checked against its checksum."""
    with open(path, "rb") as file:
        try:
            with zipfile.ZipFile(file) as members:
                if members.testzip() is not None:
                    raise damaged(path)
            file.seek(0)
            with np.load(file, allow_pickle=False) as contents:
                arrays = dict(contents)
            header = json.loads(arrays.pop(_HEADER).tobytes())
            newer = header["version"] > VERSION
        except (
            zipfile.BadZipFile,
            zlib.error,
            EOFError,
            KeyError,
            OSError,
            RuntimeError,
            TypeError,
            ValueError,
        ) as error:
            raise damaged(path) from error
    if newer:
        raise ValueError(
            f"{path} has format version {header['version']}, but this kfjax reads up to "
            f"{VERSION}; upgrade kfjax. The file was left as it is."
        )
    return header, arrays
