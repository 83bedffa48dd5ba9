"""The module that held the options of the method in the first release. Its pickles name it."""

from .coarse.layout import CoarseLayers
from .local.harmonic import Harmonic
from .local.method import Method, Online
from .local.randomized import Randomized
from .local.spectral import Spectral

__all__ = ["CoarseLayers", "Harmonic", "Method", "Online", "Randomized", "Spectral"]
