"""Formats that are not read. Each is named, since its numbers would mean something else."""

import re

_PASS = "and pass the array to fields.on_mesh"
_IMAGE = "The first row of an image is its top, so flip it with [::-1]"
_EXPORT = "Export it as an ESRI ASCII raster, or as a plain table"
_NUMBER = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eEdD][+-]?\d+)?"

# The first bytes of a file, what it is, and what to do.
_SIGNATURES = [
    (rb"II[*+]\0|MM\0[*+]", "a TIFF image", f"Load it with tifffile.imread, {_PASS}. {_IMAGE}"),
    (
        rb"\x89PNG|\xff\xd8\xff|GIF8[79]a|P[1-6]\s+(?:#.*\s+)*\d+\s+\d+\s+(?:1|255|65535)\r?\n",
        "an image",
        f"Load it with matplotlib.image.imread, {_PASS}. {_IMAGE}",
    ),
    (
        rb"(?s:.{512}|.{1024}|.{2048})?\x89HDF\r\n",
        "an HDF5 or NetCDF-4 file",
        f"Load it with h5py.File(path)[name][...], {_PASS}",
    ),
    (rb"CDF[\1\2\5]", "a NetCDF file", f"Load it with scipy.io.netcdf_file, {_PASS}"),
    (rb"DS[BR]B", "a binary Surfer grid", "Save it as a text grid (DSAA)"),
    (rb"\x1f\x8b\x08|BZh\d1AY|\xfd7zXZ", "a compressed file", "Unpack it first"),
    (rb"\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!\x1a", "a compressed file", "Unpack it first"),
    (rb"roff-(?:bin|asc)", "a ROFF file of RMS", "Export it as GRDECL, as RMS and xtgeo can"),
    (rb"\0\0\0\x20\xff\xff\xfc\x1c", "a binary IRAP grid", _EXPORT),
    (rb"\0\0\x27\x0a\0\0\0\0", "a shapefile, which holds shapes and no grid", _EXPORT),
    (rb"PAR1\x15|ARROW1\0", "a Parquet or Arrow table", "Save it as CSV"),
    (rb"SQLite format 3\0", "an SQLite database or a GeoPackage", _EXPORT),
    (rb"%PDF-\d", "a PDF document", "Save its table as CSV"),
    (rb"\x80[\4\5]\x95|\x80[\2\3]c\w", "a Python pickle", "Save the array with numpy.save"),
    (rb"\xd0\xcf\x11\xe0", "a spreadsheet", "Save it as CSV"),
]

# Files that `fields.read` reads, and that are no decks.
_ARRAY_SIGNATURES = [
    (rb"\x93NUMPY", "a NumPy array, which fields.read reads"),
    (rb"PK\x03\x04", "a ZIP archive, such as an .npz, a spreadsheet or a RESQML package"),
    (rb"MATLAB \d\.\d MAT-file", "a MATLAB file, which fields.read reads"),
]

_MESH = f"Load it with pyvista.read, reshape it to (nz, ny, nx), {_PASS}"
# A line of a header, what it shows the file to be, and what to do.
_HEADERS = [
    (
        r"INTERNAL(?:[\s,;]+(?:FACTOR\b|IPRN\b|[\d.+-]+[\s,;]*(?:\(|'|$))|[\s,;]*$)"
        rf"|CONSTANT[\s,;]+{_NUMBER}|OPEN/CLOSE\s|EXTERNAL\s+\d|BEGIN\s+GRIDDATA"
        rf"|-?\d+\s+{_NUMBER}\s*\((?:FREE|[\dP,]*[EFGI]S?\d)",
        "a MODFLOW array, with a FACTOR on its values and the north row first",
        f"Load it with FloPy, or apply both to the plain numbers, {_PASS}",
    ),
    (r"#\s*vtk\sDataFile|<VTKFile", "a VTK file", _MESH),
    (r"%%MatrixMarket", "a Matrix Market file", f"Load it with scipy.io.mmread, {_PASS}"),
    (
        r"#\s(?:(?:ndims|nnz):\s\d|type:\s(?:(?:double_)?range|diagonal|permutation))",
        "an Octave text file that is not a plain table",
        "Save it with -v7",
    ),
    (r"@.*,\s*GRID\s*,", "a ZMAP grid, which runs by columns", _EXPORT),
    (rf"-996\s+\d+\s+{_NUMBER}\s+{_NUMBER}\s*$", "an IRAP grid", _EXPORT),
    (r"#(?:SENSE|TRANSFORM|PTSEPARATION)\s*$", "a GXF grid", _EXPORT),
    (r"~V(?:ERSION\b|\s*$)", "a LAS well log", "Save its curve as CSV, as lasio can"),
    (r"FSASCI\s", "a CPS-3 grid, which runs by columns", _EXPORT),
    (r"VARIABLES\s*=\s*\"|ZONE\s.*\b[IN]\s*=\s*\d", "a Tecplot file", _MESH),
    (r"NRRD000\d|ObjectType\s*=\s*Image", "an NRRD or MetaImage volume", _MESH),
    (r"FoamFile\b|\$MeshFormat|GOCAD\s\w+\s\d", "a file of a mesh", "Save the values alone"),
    (
        r"\*?PERM[IJK]\s+\*?(?:CON|[IJK]VAR|IJK|EQUALSI)\b|\*MOD\b",
        "a CMG array that does not list every cell",
        "Export it with a value for each cell",
    ),
    (
        r"'[A-Z][ -~]{7}'\s+\d+\s+'(?:INTE|REAL|DOUB)'",
        "formatted output of Eclipse, which may skip inactive cells",
        "Export it as GRDECL, or read its deck with fields.read_deck",
    ),
]
# A comment counts only if it leaves no doubt: its "scale" may be a correlation length.
_SCALING = re.compile(
    r"^(?:[ \t\"#%!/-]*(scal(?:e|ing)[\s_]?factor|factor|multiplier|multiply by|add_offset)"
    rf"|[ \t\"]*(scale|offset))[ \t\",;=:]+({_NUMBER}(?:,\d+)?)[ \t\",;]*$",
    re.IGNORECASE | re.MULTILINE,
)
# A phrase such as "missing value: -999", unless a unit or a word follows the number.
_NODATA = re.compile(
    r"(?:no[\s_-]?data|missing|fill[\s_]?value|null|undef(?:ined)?|blank|dummy)(?:[\s_]?values?)?"
    rf"[ \t\",;=:]+(?:(?:is|are|as) )?({_NUMBER})(?![\w.])(?! *[a-z%])",
    re.IGNORECASE,
)


def foreign_kind(head: bytes) -> str | None:
    """Return the kind of binary file, such as "a TIFF image", that starts with these bytes."""
    known = [(signature, kind) for signature, kind, _ in _SIGNATURES] + _ARRAY_SIGNATURES
    return next((kind for signature, kind in known if re.match(signature, head)), None)


def refuse_binary_format(head: bytes) -> None:
    """Refuse a file whose first bytes show a binary format that is not read."""
    for signature, kind, remedy in _SIGNATURES:
        if re.match(signature, head):
            raise ValueError(f"this is {kind}, which is not supported. {remedy}")


def refuse_text_format(text: str) -> None:
    """Refuse a text with a line that shows a format that is not read."""
    for pattern, kind, remedy in _HEADERS:
        if match := re.search(rf"^[ \t\"]*(?:{pattern})", text[:10_000], re.I | re.M):
            raise ValueError(
                f"line {_line(text, match)}: this is {kind}, which is not supported. {remedy}"
            )


def refuse_scaling(header: str) -> None:
    """Refuse a header that scales or shifts the numbers below it."""
    for match in _SCALING.finditer(header):
        name = match[1] or match[2]
        if _float(match[3]) != (0 if "offset" in name.lower() else 1):
            raise ValueError(
                f"line {_line(header, match)}: the {name} {match[3]} is not applied; remove the "
                "line, and apply it to the array"
            )


def nodata_values(header: str) -> list[float]:
    """Return the numbers that a header says stand for no value."""
    return [_float(match[1]) for match in _NODATA.finditer(header)]


def _float(number: str) -> float:
    """Return a number of a header, which may have a decimal comma or a Fortran exponent."""
    whole, _, fraction = number.lower().replace("d", "e").partition(",")
    return float(f"{whole}.{fraction}" if fraction and whole.lstrip("+-").isdigit() else whole)


def _line(text: str, match: re.Match[str]) -> int:
    """Return the number of the line on which a match starts."""
    return text.count("\n", 0, match.start()) + 1
