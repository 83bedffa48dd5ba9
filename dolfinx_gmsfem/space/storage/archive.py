"""The container of a saved space: an uncompressed ``.npz``, written atomically by rank 0."""

import contextlib
import hashlib
import json
import math
import os
import shutil
import stat
import uuid
import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, BinaryIO

from mpi4py import MPI
from mpi4py.util import pkl5

import numpy as np

from ...parallel import raise_together

FORMAT = "dolfinx-gmsfem"
VERSION = 3

type Arrays = dict[str, np.ndarray]


def _seal(archive: zipfile.ZipFile) -> np.ndarray:
    """A digest of the members' names and checksums, so that no member can be swapped or edited."""
    members = sorted((x.filename, x.CRC) for x in archive.infolist() if x.filename != "seal.npy")
    text = "".join(f"{name} {crc:08x}\n" for name, crc in members)
    return np.frombuffer(hashlib.sha256(text.encode()).digest(), dtype=np.uint8)


def _sync_folder(path: Path) -> None:
    """Make a rename survive a loss of power, on the file systems that can."""
    with contextlib.suppress(OSError):
        folder = os.open(path, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def _create_like(scratch: Path, target: Path) -> BinaryIO:
    """Open a new file with the permissions of the one that it will replace, if there is one."""
    try:
        old = target.stat()
    except FileNotFoundError:
        return scratch.open("xb")
    if not stat.S_ISREG(old.st_mode) and not stat.S_ISDIR(old.st_mode):
        raise OSError(f"{target} is not a regular file, so a saved space cannot replace it.")
    # The file stays private if its permissions cannot be set.
    descriptor = os.open(scratch, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
    for owner, group in ((-1, old.st_gid), (old.st_uid, -1)):
        with contextlib.suppress(OSError):
            os.fchown(descriptor, owner, group)
    with contextlib.suppress(OSError):
        shutil.copystat(target, scratch)
    return os.fdopen(descriptor, "wb")


class _Writer:
    """Writes a file beside the target, and renames it once it is complete.

    Attributes:
        error: The first error. Later arrays are still taken, so that no sender is blocked.
    """

    def __init__(self, path: Path) -> None:
        self._path = path
        self._scratch = path.with_name(f".{path.name[:100]}.{uuid.uuid4().hex[:8]}.part")
        self._stack = contextlib.ExitStack()
        self.error: BaseException | None = None
        with self._guard():
            self._stream = self._stack.enter_context(_create_like(self._scratch, path))
            self._zip = self._stack.enter_context(zipfile.ZipFile(self._stream, "w"))

    @contextlib.contextmanager
    def _guard(self) -> Iterator[None]:
        """Record an error in place of raising it, under the name of the target."""
        try:
            yield
        except (Exception, KeyboardInterrupt) as error:
            if isinstance(error, OSError) and error.filename:
                error.filename = str(self._path)
            self.error = error

    def add(self, arrays: Arrays) -> None:
        """Write some arrays, unless there has been an error."""
        with self._guard():
            for name, array in arrays.items() if self.error is None else ():
                with self._zip.open(name + ".npy", "w", force_zip64=True) as member:
                    np.lib.format.write_array(member, array, allow_pickle=False)

    def commit(self) -> None:
        """Seal the file and put it in the target's place, unless there has been an error."""
        if self.error is None:
            self.add({"seal": _seal(self._zip)})
        with self._guard():
            if self.error is None:
                self._zip.close()
                self._stream.flush()
                os.fsync(self._stream.fileno())
                os.replace(self._scratch, self._path)
                _sync_folder(self._path.parent)

    def close(self) -> None:
        """Close the file, and remove it if it was not committed."""
        with contextlib.suppress(OSError, ValueError):
            self._stack.close()
        with contextlib.suppress(OSError):
            self._scratch.unlink(missing_ok=True)


def write(
    comm: MPI.Intracomm,
    path: str | os.PathLike,
    header: dict[str, Any],
    shared: Arrays,
    chunks: Iterator[Arrays],
    counts: Sequence[int],
) -> None:
    """Write a header, some arrays and each rank's chunks. Collective.

    An existing file is replaced only by a complete one, which gets its permissions.

    Args:
        comm: The ranks. Rank 0 writes, and holds one chunk at a time.
        path: The file, or a symbolic link to it.
        header: Values that JSON can hold. Those of rank 0 are written.
        shared: Arrays by name. Those of rank 0 are written.
        chunks: This rank's groups of arrays.
        counts: The number of chunks of each rank.
    """
    target = Path(os.path.realpath(path))
    error = None
    channel = pkl5.Intracomm(comm.Dup())
    if comm.rank == 0:
        text = json.dumps({"format": FORMAT, "chunks": sum(counts), **header})
        with contextlib.closing(_Writer(target)) as writer:
            writer.add({"header": np.frombuffer(text.encode(), dtype=np.uint8), **shared})
            for number, rank in enumerate(np.repeat(np.arange(comm.size), counts).tolist()):
                chunk = channel.recv(source=rank) if rank else next(chunks)
                writer.add({f"chunk{number}/{name}": array for name, array in chunk.items()})
            writer.commit()
        error = writer.error
    else:
        for chunk in chunks:
            channel.ssend(chunk, dest=0)
    channel.Free()
    raise_together(comm, error)


class Reader:
    """Reads a saved space on one rank."""

    def __init__(self, archive: zipfile.ZipFile) -> None:
        self._zip = archive

    def __call__(self, name: str) -> np.ndarray:
        """The array of this name. Reading a member to its end verifies its checksum."""
        content = self._zip.open(name + ".npy")
        with content:
            if np.lib.format.read_magic(content) != (1, 0):
                raise ValueError("unknown array format")
            shape, fortran, dtype = np.lib.format.read_array_header_1_0(content)
            data = content.read()
        if dtype.kind not in "fiu" or len(data) != math.prod(shape) * dtype.itemsize:
            raise ValueError(f"{name} is malformed")
        array = np.frombuffer(data, dtype).reshape(shape, order="F" if fortran else "C")
        return array.astype(dtype.newbyteorder("="))

    def ending_in(self, suffix: str) -> list[str]:
        """The names of the arrays that end in a suffix."""
        return [name[:-4] for name in self._zip.namelist() if name.endswith(suffix + ".npy")]

    def verify(self) -> None:
        """Refuse a file whose members are not those that were written."""
        if not np.array_equal(self("seal"), _seal(self._zip)):
            raise ValueError("its content was changed after it was written")

    def header(self) -> dict[str, Any]:
        """The JSON header."""
        return dict(json.loads(self("header").tobytes()))


@contextlib.contextmanager
def reading(path: str | os.PathLike) -> Iterator[Reader]:
    """Open a file. Whatever goes wrong with its content becomes a ValueError."""
    with open(os.fspath(path), "rb") as stream:
        try:
            with zipfile.ZipFile(stream) as archive:
                yield Reader(archive)
        except Exception as error:
            raise ValueError(
                f"{path} is truncated or damaged, or is not a saved multiscale space "
                f"({type(error).__name__}: {error})."
            ) from error
