"""Pictures of multiscale spaces and solutions, and files for ParaView.

PyVista and Matplotlib are imported on first use, with an ``ImportError`` if they are missing.
Functions are collective: rank 0 gathers the data, draws it and gets the plotter, axes or dataset,
while the other ranks get None.

The PyVista pictures share these arguments:

- ``kappa``: a Function or UFL expression to draw in grey, by its mean on each cell. A tensor counts
  by the mean of its diagonal. By default it is read off the form of the space.
- ``slices``: in 3D, the axes normal to the slices, by default all three. One axis, such as ``"z"``,
  is seen face on. Several are moved to the far walls of the domain, where none hides another.
- ``origin``: in 3D, a point on the slices. By default, the centre of the domain.
- ``path``: an image file to save off screen. Without it, call ``show()`` on the result.

On the mesh of a deck, depth grows downwards and the deck's cells are outlined. Pictures of its
whole domain show its outer surface, unless ``slices`` or ``origin`` is given.
"""

from ._backend import can_render
from ._charts import convergence, eigenvalue_decay
from ._domain import coarse_grid, error_by_patch, mode_counts, solutions
from ._explorer import Explorer, explore
from ._export import export, export_basis
from ._gather import dataset
from ._vertex import basis_function, gallery, partition_of_unity

__all__ = [
    "Explorer",
    "basis_function",
    "can_render",
    "coarse_grid",
    "convergence",
    "dataset",
    "eigenvalue_decay",
    "error_by_patch",
    "explore",
    "export",
    "export_basis",
    "gallery",
    "mode_counts",
    "partition_of_unity",
    "solutions",
]
