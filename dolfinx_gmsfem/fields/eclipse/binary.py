"""Binary Eclipse files, EGRID and binary GRDECL, as the keywords that a text file would have.

The package opm unpacks them, and also their formatted twins such as FEGRID.
"""

import importlib.util
import os
import platform
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import BinaryIO

import numpy as np

from dolfinx_gmsfem.fields.eclipse import keywords
from dolfinx_gmsfem.fields.eclipse.entries import Entry
from dolfinx_gmsfem.fields.eclipse.syntax import Line
from dolfinx_gmsfem.fields.foreign import foreign_kind

#: The start of a file that is enough to tell its format.
HEAD_BYTES = 4096

# The header of the first array: its keyword, its length and its type.
_TYPE = rb"(?:INTE|REAL|DOUB|CHAR|LOGI|MESS|C0\d\d)"
_UNFORMATTED = re.compile(rb"\0\0\0\x10[A-Za-z][ -~]{7}(?s:.{4})" + _TYPE)
_FORMATTED = re.compile(rb"\s*'[A-Z][ -~]{7}'\s+\d+\s+'" + _TYPE + b"'")

_RESULTS = "a simulator's results, which leave out inactive cells; read its deck or its EGRID"
# Keywords that show a file to be of another kind.
_OTHER_KINDS = {
    "INTEHEAD": f"an INIT or restart file, with {_RESULTS}",
    **dict.fromkeys(["SEQHDR", "KEYWORDS", "WELLETC"], f"a file with {_RESULTS}"),
    "CORNERS": "a GRID file, which lists each cell's corners; export the grid as EGRID",
}
# Positions in the headers of an EGRID file.
_FILEHEAD_POROSITY_MODEL = 5
_GRIDHEAD_TYPE = 0
_GRIDHEAD_SIZES = slice(1, 4)
_GRIDHEAD_RADIAL = slice(26, 27)
_CORNER_POINT_TYPE = 1
# The platforms that opm 2026.4 has wheels for. It has no source package.
_OPM_WHEELS = {("linux", "x86_64"), ("darwin", "arm64")}


def is_eclipse_output(head: bytes) -> bool:
    """Tell whether a file starts as an unformatted or a formatted binary Eclipse file does."""
    return bool(_UNFORMATTED.match(head) or _FORMATTED.match(head))


def binary_entries(keyword: Entry) -> list[Entry]:
    """Return the keywords in the file that IMPORT or GDFILE brings in."""
    path = keyword.line.binary_file
    assert path is not None
    with path.open("rb") as stream:
        head = stream.read(HEAD_BYTES)
        try:
            if not is_eclipse_output(head):
                kind = foreign_kind(head)
                cause = f"this is {kind}" if kind else "use INCLUDE for a text file"
                raise ValueError(f"{keyword.name} needs a binary Eclipse file; {cause}")
            return read_binary_entries(stream, path, keyword.section)
        except ValueError as error:
            raise ValueError(f"{path}: {error}") from None


def read_binary_entries(stream: BinaryIO, path: Path | None, section: str) -> list[Entry]:
    """Return the keywords of a binary Eclipse file. Of an EGRID, they are those of its main grid.

    Args:
        stream: The open file.
        path: The file, for the messages that name one of its keywords, or None to leave it out.
        section: The section of the deck that the keywords are to stand in.
    """
    arrays = _unpack(stream)
    names = [name for name, _ in arrays]
    for name, kind in _OTHER_KINDS.items():
        if name in names:
            raise ValueError(f"this binary Eclipse file is not supported: it is {kind}")
    if "GRIDHEAD" in names:
        arrays = _main_grid(arrays)

    entries = []
    for name, values in arrays:
        entry = Entry(name, section, Line(path, 0, "", [name]))
        if name in keywords.SETTINGS:
            if name == "SPECGRID" and values.size >= 5:
                values = np.array([*values[:4], "T" if values[4] == 1 else "F"])
            tokens = [str(value).strip() or "1*" for value in values[:6].tolist()]
            entry.records = [[entry.line._replace(tokens=tokens)]]
        elif name in keywords.LISTS:
            raise ValueError(f"{name} is not supported in a binary file; give it as text")
        elif values.dtype.kind in "biuf":
            entry.values = values
        entries.append(entry)
    return entries


def _main_grid(arrays: list[tuple[str, np.ndarray]]) -> list[tuple[str, np.ndarray]]:
    """Return what an EGRID file says of its main grid, under the keywords of a text file.

    Its non-neighbour connections are left out, since the mesh finds those of faults by itself.
    """
    kept = []
    for name, values in arrays:
        if name == "ENDGRID":
            break
        if name == "FILEHEAD" and values[_FILEHEAD_POROSITY_MODEL:][:1].any():
            kept.append(("DUALPORO", values[:0]))
        elif name == "GRIDHEAD":
            if values.size < 4 or values[_GRIDHEAD_TYPE] != _CORNER_POINT_TYPE:
                raise ValueError("this binary Eclipse file holds no corner-point grid")
            kept.append(("DIMENS", values[_GRIDHEAD_SIZES]))
            if values[_GRIDHEAD_RADIAL].any():
                kept.append(("RADIAL", values[:0]))
        elif name == "ACTNUM":
            kept.append((name, np.minimum(values, 1)))
        elif name in ("GRIDUNIT", "COORD", "ZCORN"):
            kept.append((name, values))
    names = [name for name, _ in arrays]
    if "ENDGRID" not in names:
        raise ValueError("this binary Eclipse file is cut short: its grid has no ENDGRID")
    if "LGR" in names:
        kept.append(("CARFIN", np.empty(0)))
    return kept


def _require_opm() -> None:
    """Raise an ImportError with the remedy for this platform, unless opm is installed."""
    if importlib.util.find_spec("opm") is not None:
        return
    system = (sys.platform, platform.machine())
    remedy = "Run: pip install opm"
    if system not in _OPM_WHEELS:
        remedy = (
            f"It has no wheel for {' on '.join(system)}, only for Linux on x86-64 and macOS on "
            "arm64. Build opm-common with its Python bindings"
        )
    raise ImportError(
        f"binary Eclipse files need the package opm, which is GPL. {remedy}. Or export the data "
        "as text (GRDECL), which is read without opm"
    )


def _unpack(stream: BinaryIO) -> list[tuple[str, np.ndarray]]:
    """Return the keyword and the values of each array in a binary Eclipse file, in order."""
    _require_opm()
    stream.seek(0)
    is_formatted = _FORMATTED.match(stream.read(HEAD_BYTES))
    stream.seek(0)
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        # opm tells a formatted file by its suffix, and counts on plain line ends in it.
        copy = folder / ("COPY.FEGRID" if is_formatted else "COPY.EGRID")
        with copy.open("wb") as file:
            if is_formatted:
                file.write(stream.read().replace(b"\r\n", b"\n"))
            else:
                shutil.copyfileobj(stream, file)
        process = subprocess.run(
            [sys.executable, "-P", Path(__file__).with_name("opm_worker.py"), copy, folder],
            stdin=subprocess.DEVNULL,
            capture_output=True,
            env={**os.environ, "PYTHONPATH": os.pathsep.join(map(str, sys.path))},
        )
        if (folder / "error").exists():
            cause = (folder / "error").read_text("utf-8").replace(str(copy), "the file")
        elif process.returncode:
            output = process.stderr.decode(errors="replace")[-500:]
            cause = f"opm ended with status {process.returncode}. {output}"
        else:
            names = (folder / "names").read_text("utf-8").splitlines()
            return [(name.upper(), np.load(folder / f"{n}.npy")) for n, name in enumerate(names)]
    cause = " ".join(cause.split())
    raise ValueError(f"cannot read this binary Eclipse file, which may be cut short: {cause}")
