"""Compiled programs on disk, so that later processes need not compile them.

An entry is a checksum followed by XLA's machine code. It is named by a hash of all that went into that code.
"""

import functools
import hashlib
import os
import platform
import tempfile
from contextlib import suppress
from importlib import metadata
from pathlib import Path

import jax

from jaxgmm.core.tracing import internals
from jaxgmm.runtime._limits import core_count

MOST_BYTES = 1 << 29
_CHECKSUM_BYTES = 32
_PROCESSOR = ("vendor_id", "model name", "flags", "CPU implementer", "CPU part", "Features")  # in /proc/cpuinfo


def _user_cache() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache", "jaxgmm").expanduser().absolute()


def jax_has_a_cache() -> bool:
    """XLA cannot write out a program that JAX's own cache has loaded. That cache then serves instead of ours."""
    return bool(jax.config.values["jax_compilation_cache_dir"])


def entry_for(*description: object) -> Path | None:
    """Return a program's file, or None if the cache is off or there is no folder that only this user can write to."""
    if os.environ.get("JAXGMM_CACHE", "").lower() in ("off", "0", "false", "no"):
        return None
    try:
        folder = _user_cache() / "programs"
        folder.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        folder.mkdir(mode=0o700, exist_ok=True)
        about = folder.stat()
    except (OSError, RuntimeError):  # the latter if there is no home
        return None
    if hasattr(os, "getuid") and (about.st_uid != os.getuid() or about.st_mode & 0o022):
        return None
    digest = hashlib.sha256()
    for part in (*_system(), os.environ.get("XLA_FLAGS"), core_count(), *description):
        digest.update(f"{part}\0".encode())
    return folder / digest.hexdigest()


@functools.cache
def _system() -> tuple[str, ...]:
    """A processor that does not describe itself is known by its host, since several may share a home folder."""
    processor = []
    with suppress(OSError):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        processor = sorted({line for line in lines if line.startswith(_PROCESSOR)})
    versions = (jax.__version__, metadata.version("jaxlib"), platform.python_version())
    return (*versions, platform.system(), platform.machine(), *(processor or [platform.node()]))


def read_entry(path: Path) -> bytes | None:
    """Return the code, or None if the entry is absent or damaged."""
    try:
        stored = path.read_bytes()
    except OSError:
        return None
    with suppress(OSError):
        path.touch()  # so that it is the last to be deleted
    checksum, code = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
    return code if checksum == _checksum(path, code) else None


def write_entry(path: Path, code: bytes) -> None:
    """Store it whole or not at all, then delete the entries used longest ago until the folder is within its limit."""
    if len(code) > MOST_BYTES // 4:
        return
    with suppress(OSError):
        descriptor, draft = tempfile.mkstemp(dir=path.parent)
        try:
            with open(descriptor, "wb") as file:
                file.write(_checksum(path, code) + code)
            os.replace(draft, path)
        finally:
            Path(draft).unlink(missing_ok=True)
        entries = [(entry.stat(), entry.path) for entry in os.scandir(path.parent)]
        total = 0
        for about, name in sorted(entries, key=lambda entry: -entry[0].st_mtime_ns):
            total += about.st_size
            if total > MOST_BYTES:
                os.unlink(name)


def _checksum(path: Path, code: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + code).digest()


def cache_compilations(folder: str | os.PathLike[str] | None = None) -> Path:
    """Turn on JAX's persistent cache for the whole process, in place of jaxgmm's own. Return the folder.

    jaxgmm keeps its compiled programs without this. It adds those of your own `jax.jit`, and has no limit on its
    size. Whoever can write to the folder can run code as you.

    Args:
        folder: by default `jaxgmm` in the user's cache directory. It is safe to delete.
    """
    folder = _user_cache() if folder is None else folder
    if not isinstance(folder, str | os.PathLike) or folder == "":
        raise TypeError(f"folder must be a path, not {folder!r}.")
    path = Path(folder).expanduser().absolute()
    path.mkdir(mode=0o700, parents=True, exist_ok=True)
    if not os.access(path, os.W_OK):
        raise PermissionError(f"Cannot write to {path}. Choose another folder.")
    _delete_damaged(path)
    internals.move_jaxs_cache(str(path))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    return path


def _delete_damaged(folder: Path) -> None:
    """JAX would warn of such an entry in every process, and never replace it."""
    for entry in folder.glob(f"*-{'[0-9a-f]' * 64}-cache"):
        with suppress(OSError):
            if internals.is_damaged(entry.read_bytes()):
                entry.unlink()
