"""One file of JSON and arrays: a ZIP that is written whole or not at all, and runs no code."""

import json
import math
import os
import shutil
import time
import uuid
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

import numpy as np

from emjax.runtime.refusals import RefusalError

_INDEX = "emjax.json"
_LARGEST_INDEX = 2**28
_PAUSES = (0.01, 0.03, 0.1, 0.3, 0.6, 1.0)

AnyPath = str | os.PathLike[str]


@contextmanager
def replacing(path: AnyPath) -> Iterator[IO[bytes]]:
    """Open a file that takes the place of `path` only once all of it is on disk."""
    target = Path(os.path.realpath(path))
    if target.exists() and not target.is_file():
        raise RefusalError(f"{path} is not a regular file")
    draft = target.with_name(f".{target.name[:100]}.{uuid.uuid4().hex[:8]}.part")
    try:
        with open(draft, "xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        _replace(draft, target)
    except OSError as error:
        raise OSError(error.errno, error.strerror, os.fspath(path)) from None
    finally:
        with suppress(OSError):  # Whatever held the draft may hold it still.
            draft.unlink()


def _replace(draft: Path, target: Path) -> None:
    """Rename a file. Windows refuses that while a virus scanner or an indexer has either open."""
    for seconds in _PAUSES:
        with suppress(PermissionError):
            return os.replace(draft, target)
        time.sleep(seconds)
    os.replace(draft, target)


def write(path: AnyPath, kind: str, version: int, content: object) -> None:
    """Write `content`, which is JSON that may also hold arrays and non-finite numbers."""
    arrays: list[np.ndarray] = []

    def encode(node: Any) -> object:
        if isinstance(node, dict):
            return {key: encode(value) for key, value in node.items()}
        if isinstance(node, list | tuple):
            return list(map(encode, node))
        node = node.item() if isinstance(node, np.generic) else node
        if hasattr(node, "__array__"):
            arrays.append(np.asarray(node))
            return {"$array": f"arrays/{len(arrays) - 1}.npy"}
        if isinstance(node, float) and not math.isfinite(node):
            return {"$number": str(node)}
        return node

    index = json.dumps({"format": kind, "version": version, "content": encode(content)}, indent=1)
    with replacing(path) as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr(zipfile.ZipInfo(_INDEX), index)
        for number, array in enumerate(arrays):
            with archive.open(f"arrays/{number}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def check_start(path: AnyPath, kind: str) -> None:
    """Raise unless the file can be opened, and begins as an archive does."""
    with open(path, "rb") as file:
        if file.read(2) != b"PK":
            raise RefusalError(f"{path} is not an {kind}")


def read(path: AnyPath, kind: str, newest: int) -> Any:
    """Return an archive's content, unless it is of another kind or newer than `newest`."""
    check_start(path, kind)
    try:
        with zipfile.ZipFile(path) as archive:
            return _read(archive, kind, newest)
    except _RefusedError as error:
        raise RefusalError(f"{path} {error}") from None
    except _DAMAGE as error:
        raise RefusalError(f"{path} is damaged: {error}") from None


class _RefusedError(Exception):
    """A sound ZIP file is not an archive that this release can read."""


_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    OSError,
    KeyError,
    TypeError,
    ValueError,
    RuntimeError,
)


def _read(archive: zipfile.ZipFile, kind: str, newest: int) -> Any:
    if _INDEX not in archive.namelist() or archive.getinfo(_INDEX).file_size > _LARGEST_INDEX:
        raise _RefusedError(f"is not an {kind}")
    index = json.loads(archive.read(_INDEX))
    if index["format"] != kind:
        raise _RefusedError(f"is not an {kind}, but an {index['format']!s:.40}")
    if index["version"] > newest:
        raise _RefusedError(
            f"has format {index['version']}, and this emjax reads up to {newest}; upgrade emjax"
        )

    def decode(node: object) -> object:
        if isinstance(node, list):
            return list(map(decode, node))
        if not isinstance(node, dict):
            return node
        if "$array" in node:
            return _read_array(archive, node["$array"])
        if "$number" in node:
            return float(node["$number"])
        return {key: decode(value) for key, value in node.items()}

    return decode(index["content"])


def _read_array(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    """Read an array, taking memory for the bytes present and not for the shape claimed."""
    if archive.getinfo(name).compress_type != zipfile.ZIP_STORED:
        raise RefusalError(f"{name} is compressed")
    with archive.open(name) as member:
        np.lib.format.read_magic(member)
        shape, is_fortran, dtype = np.lib.format.read_array_header_1_0(member)
        if dtype.kind not in "biuf":
            raise RefusalError(f"{name} does not hold numbers")
        flat = np.frombuffer(member.read(), dtype)
        return flat.reshape(shape, order="F" if is_fortran else "C").copy()
