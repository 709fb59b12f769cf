"""The file container: a NumPy ``.npz`` of plain arrays, one of which is a JSON header."""

import contextlib
import json
import math
import os
import secrets
import stat
import tokenize
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

VERSION = 1
_HEADER = "kfjax"


def _sync_folder(folder: Path) -> None:
    """Make a rename last through a power cut, where the system can."""
    with contextlib.suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def write(path: str | os.PathLike, header: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
    """Write atomically: whatever happens, the file is either the old one or the new one."""
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"path is in {target.parent}, which does not exist; create it.")
    text = json.dumps({"format": "kfjax", "version": VERSION, **header})
    contents: dict[str, Any] = {_HEADER: np.frombuffer(text.encode(), np.uint8), **arrays}
    if any(np.asarray(a).dtype.hasobject for a in arrays.values()):  # which NumPy would pickle
        raise ValueError("An array holds Python objects, which cannot be saved; pass numbers.")
    draft = target.with_name(f".{target.name}.{secrets.token_hex(4)}.tmp")
    try:
        with draft.open("xb") as file:
            if target.exists():  # before any data are in it
                draft.chmod(stat.S_IMODE(target.stat().st_mode))
            np.savez(file, **contents)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
        _sync_folder(target.parent)
    finally:
        draft.unlink(missing_ok=True)


def damaged(path: str | os.PathLike) -> ValueError:
    return ValueError(
        f"{path} is truncated, damaged or not a kfjax file; it was left as it is. "
        "Restore it from a copy, or choose another path."
    )


def _fits(members: zipfile.ZipFile, member: zipfile.ZipInfo) -> bool:
    """Whether the array that a member declares is in it. NumPy would allocate it before looking."""
    npy = np.lib.format
    with members.open(member) as file:
        is_first_format = npy.read_magic(file) == (1, 0)
        read_header = npy.read_array_header_1_0 if is_first_format else npy.read_array_header_2_0
        shape, _, dtype = read_header(file)
        size = file.tell() + math.prod(shape) * dtype.itemsize
    most = member.compress_size * (1 if member.compress_type == zipfile.ZIP_STORED else 1032)
    return size == member.file_size <= most


def read(path: str | os.PathLike) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The header and the arrays of a file. Every array is checked against its checksum."""
    with open(path, "rb") as file:
        try:
            with zipfile.ZipFile(file) as members:
                listed = members.infolist()
                honest = sum(m.compress_size for m in listed) <= os.fstat(file.fileno()).st_size
                honest = honest and all(_fits(members, member) for member in listed)
                if not honest or members.testzip() is not None:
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
            SyntaxError,
            tokenize.TokenError,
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
