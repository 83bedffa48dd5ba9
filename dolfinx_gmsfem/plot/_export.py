"""Files for ParaView, through DOLFINx's writers. Nothing is gathered, and PyVista is not needed."""

from typing import Any

import dolfinx
from dolfinx import io

from ..parallel import shared_errors
from ..space.space import MultiscaleSpace, offline_of
from ._coefficient import cell_kappa
from ._functions import Functions, in_common_element
from ._paths import PathLike, output_path
from ._vertex_data import checked_vertex


def export(path: PathLike, functions: Functions) -> None:
    """Write functions on one mesh to a file that ParaView opens. Collective.

    Args:
        path: Ends in ``.pvd`` for ``VTKFile``, or in ``.bp`` for ``VTXWriter``.
        functions: A Function, a list of them with distinct names, or a dict from names to them.
            Their elements may differ.

    Raises:
        TypeError, ValueError: For a bad argument, such as functions on different meshes.

    Example:
        >>> gms.plot.export("fields.pvd", {"kappa": kappa})
    """
    V, copies = in_common_element(functions)
    comm = V.mesh.comm
    with shared_errors(comm):
        target = output_path(path, (".pvd", ".bp") if dolfinx.has_adios2 else (".pvd",))
    if target.suffix == ".bp":
        with io.VTXWriter(comm, target, copies) as writer:
            writer.write(0.0)
    else:
        with io.VTKFile(comm, target, "w") as file:
            file.write_function(copies)
    # Rank 0 writes the index of the ranks' files last.
    comm.barrier()


def export_basis(path: PathLike, space: MultiscaleSpace, vertex: Any, *, kappa: Any = None) -> None:
    """Write kappa and a vertex's basis functions, named ``basis_<vertex>_<k>``. Collective.

    Args:
        path: As for `export`.
        space: The space.
        vertex: An index or a point.
        kappa: As for the pictures.

    Raises:
        TypeError, ValueError: For a bad argument, such as a vertex with no functions.

    Example:
        >>> space = gms.multiscale_space(a, gms.Subdomains(4), bcs=bcs)
        >>> gms.plot.export_basis("basis.pvd", space, (0.7, 0.7))
    """
    offline = offline_of(space)
    index = checked_vertex(offline, vertex)
    functions = [space.basis_function(index, k) for k in range(space.counts[index])]
    export(path, [*functions, cell_kappa(offline.decomposition, kappa)])
