"""The folder that keeps compiled code between processes.

What it holds will be run, so it is used only if no other user can write to it. Any trouble with
it costs time and nothing else.
"""

import hashlib
import os
import stat
import time
import uuid
from contextlib import suppress
from pathlib import Path

import platformdirs

MOST_BYTES = 2**29

_ENDING, _DRAFT_ENDING = ".emjax-code", ".emjax-draft"
_ABANDONED_SECONDS = 3600
_DIGEST_BYTES = hashlib.sha256().digest_size


def find() -> Path | None:
    """Find or make the folder. Return None if caching is off, or the folder is not safe."""
    name = os.environ.get("EMJAX_CACHE_DIR")
    if name is None:
        shared = os.environ.get("JAX_COMPILATION_CACHE_DIR", "")
        is_local = shared and "://" not in shared
        name = os.path.join(shared, "emjax") if is_local else platformdirs.user_cache_dir("emjax")
    if not name:
        return None
    try:
        folder = Path(name).expanduser().resolve()
        for missing in reversed([path for path in (folder, *folder.parents) if not path.exists()]):
            missing.mkdir(mode=0o700, exist_ok=True)
        is_safe = _is_private(folder.stat()) and all(map(_holds_fast, folder.parents))
        return folder if is_safe and folder.is_dir() else None
    except (OSError, RuntimeError):
        return None


def read(folder: Path, key: str) -> bytes | None:
    """Return what was written under `key`, unless it is absent, damaged or someone else's."""
    path = folder / (key + _ENDING)
    try:
        found = path.lstat()
        if not (stat.S_ISREG(found.st_mode) and _is_private(found)):
            return None
        whole = path.read_bytes()
    except OSError:
        return None
    content = whole[_DIGEST_BYTES:]
    if whole[:_DIGEST_BYTES] != _digest(key, content):
        return None
    with suppress(OSError):
        os.utime(path)  # The entries that were used least lately go first.
    return content


def write(folder: Path, key: str, content: bytes) -> None:
    """Keep `content` under `key`. Other processes see all of it or none."""
    draft = folder / (uuid.uuid4().hex + _DRAFT_ENDING)
    with suppress(OSError):
        try:
            with open(draft, "xb", opener=lambda path, flags: os.open(path, flags, 0o600)) as file:
                file.write(_digest(key, content) + content)
            os.replace(draft, folder / (key + _ENDING))
        finally:
            draft.unlink(missing_ok=True)
        _trim(folder)


def _digest(key: str, content: bytes) -> bytes:
    """Hash the key too, so that an entry under the wrong name counts as damaged."""
    return hashlib.sha256(key.encode() + content).digest()


def _trim(folder: Path) -> None:
    """Delete the oldest entries beyond `MOST_BYTES`, and drafts that dead processes left."""
    entries = []
    for entry in os.scandir(folder):
        with suppress(OSError):
            found = entry.stat(follow_symlinks=False)
            is_abandoned = time.time() - found.st_mtime > _ABANDONED_SECONDS
            if entry.name.endswith(_ENDING):
                entries.append((found.st_mtime, found.st_size, entry.path))
            elif entry.name.endswith(_DRAFT_ENDING) and is_abandoned:
                os.unlink(entry.path)
    total = 0
    for _, size, path in sorted(entries, reverse=True):
        total += size
        if total > MOST_BYTES:
            with suppress(OSError):
                os.unlink(path)


def _is_private(found: os.stat_result) -> bool:
    """Say whether only this user can write to a file or folder."""
    if not hasattr(os, "geteuid"):  # Windows has no such modes; a user's own folders are private.
        return True
    return found.st_uid == os.geteuid() and not found.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _holds_fast(parent: Path) -> bool:
    """Say whether no other user can rename what this user has in a folder."""
    if not hasattr(os, "geteuid"):
        return True
    found = parent.stat()
    is_open_to_group = found.st_mode & stat.S_IWGRP and not _is_own_group(found.st_gid)
    is_open = found.st_mode & stat.S_IWOTH or is_open_to_group
    return found.st_uid in (0, os.geteuid()) and bool(found.st_mode & stat.S_ISVTX or not is_open)


def _is_own_group(number: int) -> bool:
    """Say whether a group is the one that many systems make for each user alone."""
    import grp  # noqa: PLC0415 - Windows has neither module
    import pwd  # noqa: PLC0415

    try:
        group, user = grp.getgrgid(number), pwd.getpwuid(os.geteuid())
    except KeyError:
        return False
    return group.gr_name == user.pw_name and set(group.gr_mem) <= {user.pw_name}
