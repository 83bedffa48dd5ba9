"""The Generalized Multiscale Finite Element Method with oversampling, for DOLFINx."""

import importlib.metadata as _metadata

from . import _requirements  # noqa: F401

# isort: split
from . import fields, plot
from .coarse.layout import CoarseLayers
from .coarse.subdomains import Subdomains
from .fine.points import point_load, point_loads
from .local.harmonic import Harmonic
from .local.method import Method, Online
from .local.randomized import Randomized
from .local.spectral import Spectral
from .models.coarse.model import CoarseModel
from .models.reduced.model import ReducedModel
from .models.transient.model import TransientModel
from .problems.linear import LinearProblem
from .problems.norms import relative_errors
from .problems.parametric import ParametricProblem
from .solvers.preconditioner import set_preconditioner
from .space.box import Box
from .space.build import multiscale_space
from .space.parametric.family import parametric_space
from .space.space import MultiscaleSpace
from .space.storage.restore import load_space

try:
    __version__ = _metadata.version("dolfinx-gmsfem")
except _metadata.PackageNotFoundError:
    # A checkout on PYTHONPATH that was never installed.
    __version__ = "0+unknown"

__all__ = [
    "Box",
    "CoarseLayers",
    "CoarseModel",
    "Harmonic",
    "LinearProblem",
    "Method",
    "MultiscaleSpace",
    "Online",
    "ParametricProblem",
    "Randomized",
    "ReducedModel",
    "Spectral",
    "Subdomains",
    "TransientModel",
    "fields",
    "load_space",
    "multiscale_space",
    "parametric_space",
    "plot",
    "point_load",
    "point_loads",
    "relative_errors",
    "set_preconditioner",
]
