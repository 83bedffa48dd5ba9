"""What the keywords of a deck mean for its mesh and its cell arrays."""

from dolfinx_gmsfem.fields.eclipse.syntax import REPORTS, SECTIONS

PERMEABILITIES = ("PERMX", "PERMY", "PERMZ")
#: The arrays of a block-centred grid. They may stop after any layer.
BLOCK_SIZES = ("DX", "DY", "DZ", "TOPS")
#: Arrays that change the flow wherever they are not 1.
FACTORS = ("NTG", "MULTX", "MULTX-", "MULTY", "MULTY-", "MULTZ", "MULTZ-", "MULTPV")

#: The arrays with a value for each cell that are read, by the section in which opm takes them.
ARRAYS = {
    **dict.fromkeys([*PERMEABILITIES, *BLOCK_SIZES, *FACTORS, "PORO", "ACTNUM"], "GRID"),
    **dict.fromkeys(["FLUXNUM", "MULTNUM", "OPERNUM", "THCONR", "THCROCK", "HEATCR"], "GRID"),
    **dict.fromkeys(["YMODULE", "PRATIO"], "GRID"),
    **dict.fromkeys(["SATNUM", "IMBNUM", "PVTNUM", "EQLNUM", "FIPNUM", "ROCKNUM"], "REGIONS"),
    **dict.fromkeys(["PRESSURE", "SWAT", "SGAS", "TEMPI"], "SOLUTION"),
}
#: Lists of numbers that place the corners, and that no keyword edits.
GEOMETRY = ("COORD", "ZCORN", "DXV", "DYV", "DZV", "DEPTHZ")
#: Keywords with one short record that is read.
SETTINGS = ("DIMENS", "SPECGRID", "BOX", "GRIDOPTS", "GRIDUNIT")

#: The unit of length of each unit system and of each GRIDUNIT, in metres.
UNIT_SYSTEMS = {"METRIC": 1.0, "PVT-M": 1.0, "FIELD": 0.3048, "LAB": 0.01}
GRID_UNITS = {"METRES": 1.0, "METERS": 1.0, "FEET": 0.3048, "CM": 0.01}

#: Keywords whose one record may hold words, which must not pass for keywords.
WORDY = {*REPORTS, "OUTSOL", "GRIDUNIT", "MAPUNITS", "FILEUNIT", "GDORIENT", "GRIDOPTS", "JFUNC"}
#: Keywords that start a local grid, which lasts until ENDFIN.
LOCAL_GRIDS = {"CARFIN", "RADFIN", "RADFIN4", "REFINE"}

#: Keywords of the grid that leave steady flow of one phase as it is. Any other gets a warning.
HARMLESS = {
    *SECTIONS,
    *WORDY,
    *UNIT_SYSTEMS,
    *("ECHO", "NOECHO", "WARN", "NOWARN", "MESSAGES", "INIT", "GRIDFILE", "NOGGF", "PATHS"),
    *("START", "OIL", "WATER", "GAS", "DISGAS", "VAPOIL", "UNIFIN", "UNIFOUT", "TABDIMS"),
    *("MAPAXES", "COORDSYS", "NEWTRAN", "OLDTRAN", "FAULTS", "ENDBOX", "ENDFIN", "DUMPFLUX"),
}

#: Keywords without which the mesh or the values would be wrong, and why they are refused.
REFUSED = {
    **dict.fromkeys(["RADIAL", "SPIDER", "DR", "DRV"], "it makes a radial grid"),
    **dict.fromkeys(["DUALPORO", "DUALPERM"], "it puts two cells in each place"),
    **dict.fromkeys(["GDFILE", "IMPORT"], "export the data as text (GRDECL), and INCLUDE them"),
    **dict.fromkeys(["ADDZCORN", "EQLZCORN"], "export the grid with its final ZCORN"),
    "COPYBOX": "give the values of that box in full",
    "PYINPUT": "it runs a program",
}
