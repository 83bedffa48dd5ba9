"""The check of the argument ``path``."""

import os
from collections.abc import Collection
from pathlib import Path
from typing import Any

type PathLike = str | os.PathLike[str]


def output_path(path: Any, suffixes: Collection[str]) -> Path:
    """Return the user's path if it has one of some suffixes and is writable. Make its folder."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be a file name, not {type(path).__name__}.")
    result = Path(path)
    if result.suffix not in suffixes:
        raise ValueError(f"path must end in one of {', '.join(suffixes)}, not {result.name!r}.")
    result.parent.mkdir(parents=True, exist_ok=True)
    # VTK's and DOLFINx's writers fail silently, or on some ranks only.
    if not os.access(result if result.exists() else result.parent, os.W_OK):
        raise PermissionError(f"path {str(result)!r} cannot be written.")
    if result.is_dir() and result.suffix != ".bp":
        raise IsADirectoryError(f"path {str(result)!r} is a folder.")
    return result
