"""The choice of one array among the named arrays in a file."""

import re
import unicodedata
from collections.abc import Iterable

POINTS = (
    "a list of points is not supported; save a grid of values, or interpolate the points with "
    "scipy.interpolate.griddata"
)

# Pairs of names that show columns to be coordinates.
_COORDINATES = [
    set(pair.split())
    for pair in (
        "X Y",
        "X Z",
        "I J",
        "EASTING NORTHING",
        "EAST NORTH",
        "UTMX UTMY",
        "LONG LAT",
        "ROW COLUMN",
        "LON LAT",
        "LONGITUDE LATITUDE",
        "ROW COL",
    )
]
# What a name such as X_COORD, CENTER_X or X_M has beside its axis.
_COORDINATE_AFFIX = re.compile(
    r"[ _-]?(COORD\w*|LOC\w*|POS\w*|UTM[EN]?|M|FT)$|^(COORD|CENT(ER|RE)|POINTS?|POS|UTM)[ _-]"
)
_ALIASES = {"KX": "PERMX", "KY": "PERMY", "KZ": "PERMZ"}


def canonical(name: str) -> str:
    """Return a name in capitals, without a unit, with kx, ky and kz spelled as Eclipse does."""
    name = re.split(r"[(\[]", unicodedata.normalize("NFKC", name))[0].strip().upper()
    return _ALIASES.get(name, name)


def choose(names: Iterable[str], keyword: str | None) -> str:
    """Return the name that ``keyword`` means; without one, the only name, or else kx."""
    names = list(dict.fromkeys(names))
    if not names:
        raise ValueError("found no array")
    if keyword in names:
        return keyword
    if keyword is None and len(names) == 1:
        return names[0]
    wanted = "PERMX" if keyword is None else canonical(keyword)
    matches = [name for name in names if canonical(name) == wanted]
    if len(matches) == 1:
        return matches[0]
    cause = "found several arrays" if keyword is None or matches else f"found no {keyword!r}"
    raise ValueError(f"{cause}; pass keyword= with one of: {', '.join(names)}")


def refuse_points(names: Iterable[str], line: int) -> None:
    """Refuse columns whose names show that each row places a point."""
    found = {_COORDINATE_AFFIX.sub("", canonical(name)) for name in names}
    if any(pair <= found for pair in _COORDINATES):
        raise ValueError(f"line {line}: {POINTS}")


def refuse_keyword(keyword: str | None) -> None:
    """Refuse a keyword for a file that has nothing to choose from."""
    if keyword is not None:
        raise ValueError(f"found one unnamed array, and no {keyword!r}; leave out keyword=")
