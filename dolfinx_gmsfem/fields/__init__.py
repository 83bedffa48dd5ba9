"""Coefficient fields: arrays indexed [z, y, x], from files or generators, put on a mesh.

`read_deck` makes the mesh too, from an Eclipse deck.
"""

import sys as _sys

from dolfinx_gmsfem.fields.eclipse.deck import Deck, read_deck
from dolfinx_gmsfem.fields.generators import channels, lognormal
from dolfinx_gmsfem.fields.reading import read
from dolfinx_gmsfem.fields.sampling import on_mesh

__all__ = ["Deck", "channels", "lognormal", "on_mesh", "read", "read_deck"]

# A pickle names the module of each class and function, and version 0.1.0 had them in these.
for _module, _member in (
    ("_deck", read_deck),
    ("_generators", channels),
    ("_read", read),
    ("_sampling", on_mesh),
):
    _sys.modules[f"{__name__}.{_module}"] = _sys.modules[_member.__module__]
