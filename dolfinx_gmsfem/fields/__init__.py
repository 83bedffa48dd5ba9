"""Coefficient fields: arrays indexed [z, y, x], from files or generators, put on a mesh."""

from dolfinx_gmsfem.fields._generators import channels, lognormal
from dolfinx_gmsfem.fields._read import read
from dolfinx_gmsfem.fields._sampling import on_mesh

__all__ = ["channels", "lognormal", "on_mesh", "read"]
