"""Running opm on a rewritten deck, and telling its errors in terms of the user's files."""

import importlib.util
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from dolfinx_gmsfem.fields.eclipse.opm_input import STAND_INS, OpmInput

_PLACE = re.compile(r"(?:In|at:) \S*?.*?(geometry|arrays),? line:? (\d+)\.?")


def require_opm() -> None:
    """Raise an ImportError with the remedy, unless opm is installed."""
    if importlib.util.find_spec("opm") is None:
        raise ImportError("read_deck needs the package opm, which is GPL. Run: pip install opm")


def evaluate(deck: OpmInput, path: Path, active: np.ndarray | None = None) -> dict[str, np.ndarray]:
    """Return the geometry, and the arrays that are set in all cells, or in all ``active`` ones."""
    actnum = "" if active is None else " ".join(np.where(active.ravel(), "1", "0"))
    files = {"geometry": list(deck.geometry.values()), "arrays": deck.pieces(actnum)}
    names = {STAND_INS.get(name, name): name for name in deck.given}
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        for name, pieces in files.items():
            with (folder / name).open("w", encoding="ascii", errors="replace") as file:
                file.writelines(text for _, text in pieces)
        process = subprocess.run(
            [sys.executable, "-P", Path(__file__).with_name("opm_worker.py"), folder, *names],
            stdin=subprocess.DEVNULL,
            capture_output=True,
            env={**os.environ, "PYTHONPATH": os.pathsep.join(map(str, sys.path))},
        )
        if (folder / "error").exists():
            raise ValueError(_retold((folder / "error").read_text("utf-8"), files, path))
        if process.returncode:
            said = process.stderr.decode(errors="replace")[-500:]
            raise ValueError(
                _retold(f"opm ended with status {process.returncode}. {said}", files, path)
            )
        return {names.get(file.stem, file.stem): np.load(file) for file in folder.glob("*.npy")}


def _retold(message: str, files: dict[str, list[tuple[str, str]]], path: Path) -> str:
    """Put the user's file, line and names in place of those that opm saw."""
    place = str(path)
    if match := _PLACE.search(message):
        line = int(match[2])
        for origin, text in files[match[1]]:
            if (line := line - text.count("\n")) <= 0:
                place = origin or place
                break
    message = _PLACE.sub("", message)
    for name, alias in STAND_INS.items():
        message = message.replace(alias, name)
    lines = (" ".join(line.split()).rstrip(".") for line in message.splitlines())
    return f"{place}: {'. '.join(filter(None, lines))}"
