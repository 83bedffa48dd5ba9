"""Tables of Eclipse keywords: how their data are laid out, and what they mean for a mesh."""

SECTIONS = {"RUNSPEC", "GRID", "EDIT", "PROPS", "REGIONS", "SOLUTION", "SUMMARY", "SCHEDULE"}

PERMEABILITIES = ("PERMX", "PERMY", "PERMZ")
#: The arrays of a block-centred grid. They may stop after any layer.
BLOCK_SIZES = ("DX", "DY", "DZ", "TOPS")
#: The transmissibility multipliers. MULTX acts on a cell's face towards the next I, and MULTX- on
#: its face towards the previous one.
FACE_MULTIPLIERS = ("MULTX", "MULTX-", "MULTY", "MULTY-", "MULTZ", "MULTZ-")
#: Scratch arrays, in which a deck may hold the intermediate results of OPERATE.
WORK_ARRAYS = tuple(f"WORK{number}" for number in range(1, 100))
_REGION_NUMBERS = ("SATNUM", "IMBNUM", "PVTNUM", "EQLNUM", "FIPNUM", "ROCKNUM")

#: The arrays with a value for each cell that are read, each with the section that it belongs in.
ARRAYS = {
    **dict.fromkeys([*PERMEABILITIES, *BLOCK_SIZES, *FACE_MULTIPLIERS], "GRID"),
    **dict.fromkeys(["PORO", "NTG", "MULTPV", "MINPVV", "ACTNUM"], "GRID"),
    **dict.fromkeys(["FLUXNUM", "MULTNUM", "OPERNUM", "THCONR", "THCROCK", "HEATCR"], "GRID"),
    **dict.fromkeys(["YMODULE", "PRATIO"], "GRID"),
    **dict.fromkeys(_REGION_NUMBERS, "REGIONS"),
    **dict.fromkeys(["PRESSURE", "SWAT", "SGAS", "TEMPI"], "SOLUTION"),
}
#: The arrays that are 1 wherever the deck does not set them. The others have no default.
ONE_BY_DEFAULT = {*FACE_MULTIPLIERS, *_REGION_NUMBERS, "NTG", "MULTPV", "ACTNUM", "MULTNUM"}
#: Lists of numbers that place the corners of the cells.
GEOMETRY = ("COORD", "ZCORN", "DXV", "DYV", "DZV", "DEPTHZ")
#: Keywords with one short record that is read.
SETTINGS = ("DIMENS", "SPECGRID", "BOX", "GRIDOPTS", "GRIDUNIT", "MINPV", "MINPORV", "PINCH")

_BOX = "i1 i2 j1 j2 k1 k2"
#: The keywords that edit arrays, each with the names of the items in its records.
EDITS = {
    **dict.fromkeys(["EQUALS", "ADD", "MULTIPLY", "MINVALUE", "MAXVALUE"], f"target a {_BOX}"),
    **dict.fromkeys(["EQUALREG", "ADDREG", "MULTIREG"], "target a region regions"),
    "COPY": f"source target {_BOX}",
    "COPYREG": "source target region regions",
    "COPYBOX": f"target x1 x2 y1 y2 z1 z2 {_BOX}",
    "OPERATE": f"target {_BOX} operation source a b",
    "OPERATER": "target region operation source a b regions",
}

#: The unit of length of each unit system and of each GRIDUNIT, in metres.
UNIT_SYSTEMS = {"METRIC": 1.0, "PVT-M": 1.0, "FIELD": 0.3048, "LAB": 0.01}
GRID_UNITS = {"METRES": 1.0, "METERS": 1.0, "FEET": 0.3048, "CM": 0.01}
_PHASES = ("OIL", "WATER", "GAS", "DISGAS", "VAPOIL")

#: Keywords whose one record may hold words, which must not pass for keywords.
WITH_WORDS = {
    *("RPTGRID", "RPTGRIDL", "RPTINIT", "RPTPROPS", "RPTREGS", "RPTSOL", "RPTRST", "RPTSCHED"),
    *("OUTSOL", "GRIDUNIT", "MAPUNITS", "FILEUNIT", "GDORIENT", "GRIDOPTS", "JFUNC"),
}
#: Keywords that take one record, which ends at a slash.
ONE_RECORD = {*ARRAYS, *GEOMETRY, *SETTINGS, *WITH_WORDS}
#: Keywords that take any number of records, and then an empty one.
LISTS = {*EDITS, "FAULTS", "MULTFLT", "THPRESFT", "PATHS", "ADDZCORN"}
#: Keywords that take no data.
FLAGS = {
    *SECTIONS,
    *UNIT_SYSTEMS,
    *_PHASES,
    *("ENDBOX", "ENDFIN", "ECHO", "NOECHO", "INIT", "NEWTRAN", "OLDTRAN", "NONNC", "PINCHOUT"),
}
#: Keywords that start a local grid, which lasts until ENDFIN.
LOCAL_GRIDS = {"CARFIN", "RADFIN", "RADFIN4", "REFINE"}

#: Keywords that are applied, besides the arrays, the geometry and the edits.
APPLIED = {*SETTINGS, "ENDBOX", "FAULTS", "MULTFLT", "PINCHOUT", "ADDZCORN"}
#: Keywords of the grid that leave steady flow of one phase as it is. Any other gets a warning.
HARMLESS = {
    *SECTIONS,
    *WITH_WORDS,
    *UNIT_SYSTEMS,
    *_PHASES,
    *("ECHO", "NOECHO", "WARN", "NOWARN", "MESSAGES", "INIT", "GRIDFILE", "NOGGF", "PATHS"),
    *("START", "UNIFIN", "UNIFOUT", "TABDIMS", "FAULTDIM"),
    *("MAPAXES", "COORDSYS", "NEWTRAN", "OLDTRAN", "ENDFIN", "DUMPFLUX"),
}

#: Keywords without which the mesh or the values would be wrong, and why they are refused.
REFUSED = {
    **dict.fromkeys(["RADIAL", "SPIDER", "DR", "DRV"], "it makes a radial grid"),
    **dict.fromkeys(["DUALPORO", "DUALPERM"], "it puts two cells in each place"),
    "EQLZCORN": "export the grid with its final ZCORN",
    "COPYBOX": "give the values of that box in full",
    "PYINPUT": "it runs a program",
}
