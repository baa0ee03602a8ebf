"""A folder of finished replications. Files are added atomically and never changed.

The format is described in docs/formats.md. Every later release must read version 1.
"""

import hashlib
import json
import os
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

import numpy as np

from jaxgmm.batch._encoding import Json, decode_design, decode_result, pack, unpack
from jaxgmm.batch._identity import POINT_FOLDER, digest
from jaxgmm.batch._simulation import Simulation
from jaxgmm.core import warn
from jaxgmm.runtime import Columns

FORMAT, VERSION = "jaxgmm-checkpoint", 1
_STUDY, _LOCK, _PARTIAL = "study.json", ".jaxgmm-lock", ".jaxgmm-partial"
_PART = re.compile(r"(\d{10})-(\d{10})-([0-9a-f]{32})\.npz")


def read_checkpoint(folder: str | os.PathLike[str]) -> Simulation:
    """Return the replications stored so far, without running or writing anything.

    Named tuples and other custom containers in the result come back as named tuples with the same fields.
    """
    checkpoint = Checkpoint(Path(folder))
    study = checkpoint.read_study()
    if study is None:
        raise FileNotFoundError(f"There is no checkpoint in {folder}. Give the folder passed to `simulate`.")
    columns = checkpoint.read_columns(study)
    if not columns:
        raise ValueError(f"The checkpoint in {folder} holds no replications yet. Run the study first.")
    return Simulation(
        values=decode_result(study["result"], columns),
        design=decode_design(study["design"]),
        **{field: study[field] for field in ("seed", "dtype", "device", "batch_size")},
    )


def check_grid_folder(folder: Path) -> None:
    """Refuse a folder that holds anything but the checkpoints of grid points."""
    if foreign := [name for name in _names(folder) if not POINT_FOLDER.fullmatch(name)]:
        raise ValueError(f"{folder} is not a grid's checkpoint: it holds {foreign[0]!r}. Use a new folder.")


class Checkpoint:
    """The files of one study."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    @contextmanager
    def writing(self) -> Iterator[None]:
        """Hold the folder's lock. The system releases it when the process ends, however it ends."""
        self.read_study()  # refuse what is not ours before adding even a lock file
        self.folder.mkdir(parents=True, exist_ok=True)
        with (self.folder / _LOCK).open("ab") as file:
            try:
                _lock(file)
            except (BlockingIOError, PermissionError):
                raise ValueError(
                    f"Another run is writing to {self.folder}. Wait for it, or use another folder. "
                    "`read_checkpoint` shows what it has so far."
                ) from None
            except OSError:
                warn(f"The file system of {self.folder} has no locks. Let only one run at a time write there.")
            yield

    def read_study(self) -> Json:
        """Return the description of the stored study, or None if the folder is new or empty."""
        names = _names(self.folder)
        if not names:
            return None
        if _STUDY not in names:
            if any(map(_PART.fullmatch, names)):
                raise self._damaged(f"{_STUDY} is missing")
            if all(map(POINT_FOLDER.fullmatch, names)):
                raise ValueError(f"{self.folder} holds a grid. Give one of its folders, such as {names[0]}.")
            raise ValueError(f"{self.folder} is not a checkpoint: it holds {names[0]!r}. Use a new folder.")
        try:
            header = json.loads((self.folder / _STUDY).read_bytes())
        except ValueError:
            raise self._damaged(f"{_STUDY} is not valid JSON") from None
        if not isinstance(header, dict) or header.get("format") != FORMAT:
            raise ValueError(f"{self.folder} is not a checkpoint: its {_STUDY} is not ours. Use a new folder.")
        version = header.get("version")
        if isinstance(version, int) and version > VERSION:
            raise ValueError(
                f"The checkpoint in {self.folder} has format {version}, and this release reads up to "
                f"{VERSION}. Upgrade jaxgmm."
            )
        if version != VERSION or header.get("checksum") != digest(header.get("study")):
            raise self._damaged(f"{_STUDY} fails its checksum")
        return header["study"]

    def read_columns(self, study: Json) -> Columns:
        """Return every stored replication, verified. The list is empty if there is none."""
        parts, done, owner = [], 0, digest(study)
        for match in filter(None, map(_PART.fullmatch, _names(self.folder))):
            start, stop = int(match[1]), int(match[2])
            if start != done:
                raise self._damaged(f"{match[0]} should begin at replication {done}", from_file=match[0])
            data = (self.folder / match[0]).read_bytes()
            if match[0] != _part_name(owner, start, stop, data):
                raise self._damaged(f"{match[0]} fails its checksum", from_file=match[0])
            parts.append(unpack(data))
            done = stop
        return [np.concatenate(pieces) for pieces in zip(*parts, strict=True)]

    def append(self, study: Json, start: int, columns: Columns) -> None:
        """Store the replications from `start` on. Until the first are stored, the folder is anyone's."""
        owner, data = digest(study), pack(columns)
        if start == 0:
            header = {"format": FORMAT, "version": VERSION, "checksum": owner, "study": study}
            self._write(_STUDY, json.dumps(header, indent=1).encode() + b"\n")
        self._write(_part_name(owner, start, start + len(columns[0]), data), data)

    def _write(self, name: str, data: bytes) -> None:
        with (self.folder / _PARTIAL).open("wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        (self.folder / _PARTIAL).replace(self.folder / name)
        with suppress(OSError):  # make the new name durable, where a folder can be synced
            descriptor = os.open(self.folder, os.O_RDONLY)
            try:
                os.fsync(descriptor)
            finally:
                os.close(descriptor)

    def _damaged(self, cause: str, from_file: str | None = None) -> ValueError:
        remedy = "move that file and all later ones away to recompute them" if from_file else "use a new folder"
        return ValueError(
            f"The checkpoint in {self.folder} is damaged: {cause}. Nothing was changed. "
            f"Restore it from a copy, or {remedy}."
        )


def _part_name(owner: str, start: int, stop: int, data: bytes) -> str:
    """The checksum ties the bytes to their study and to their place in it."""
    place = f"{start:010d}-{stop:010d}"
    return f"{place}-{hashlib.sha256(f'{owner}-{place}'.encode() + data).hexdigest()[:32]}.npz"


def _names(folder: Path) -> list[str]:
    """List a folder in order, without our scratch files and those of the operating system."""
    if not folder.exists():
        return []
    if not folder.is_dir():
        raise ValueError(f"A checkpoint is a folder, but {folder} is a file. Give a folder's path.")
    ignored = (_LOCK, _PARTIAL, ".DS_Store", ".nfs")
    return sorted(path.name for path in folder.iterdir() if not path.name.startswith(ignored))


def _lock(file: IO[bytes]) -> None:
    if sys.platform == "win32":
        import msvcrt

        msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
