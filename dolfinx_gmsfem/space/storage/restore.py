"""Loading a saved space, after checking that it belongs to the given problem."""

import os
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from ...coarse.grid import CoarseGrid
from ...coarse.subdomains import SubdomainPartition
from ...fine.affine_operator import AffineOperator
from ...fine.checks import space_of
from ...fine.compiler import Compiler
from ...fine.forms import Forms
from ...fine.nodes import FineNodes, as_conditions
from ...local.method import eigenproblems
from ...local.training import Training
from ...parallel import shared_errors
from ...selection import select
from ..decomposition import Decomposition, checked_nodes, term_names
from ..offline import Offline
from ..parametric.signed_range import create_training
from ..space import MultiscaleSpace
from . import archive, coordinates, records

_SHARED = ("fingerprint", "training", "reference")


def _read_header(path: str | os.PathLike) -> dict[str, Any]:
    """The header of a file and the arrays that all ranks need, if the file is whole."""
    with archive.reading(path) as read:
        header = read.header()
        if header["format"] != archive.FORMAT or not header["version"] >= 1:
            raise ValueError("unknown format")
    if header["version"] > archive.VERSION:
        raise ValueError(
            f"{path} has format version {header['version']}, which is newer than version "
            f"{archive.VERSION} of this dolfinx-gmsfem. Upgrade the package."
        )
    with archive.reading(path) as read:
        read.verify()
        method = records.method_from(header["method"])
        cover = ("planes",) if "overlap" in header else ("coarse_points", "coarse_cells")
        return {
            **header,
            **{name: read(name) for name in (*_SHARED, *cover)},
            "box": np.array(header["box"], dtype=float),
            "parameters": np.array(header["parameters"], float) if "parameters" in header else None,
            "method": method,
            "selection": select(**header["selection"], problems=eigenproblems(method)),
        }


def _compare(path: Any, saved: dict[str, Any], fine: FineNodes, fixed: np.ndarray) -> None:
    """Refuse a file that was saved for another element, mesh or set of Dirichlet dofs."""
    element = records.describe_element(fine.V)
    box = np.array([fine.lower, fine.upper])
    if saved["element"]["cell"] != element["cell"]:
        raise ValueError(f"{path} was saved for a different mesh, with other cells and elements.")
    if saved["element"] != element:
        then, now = (
            f"degree {e.get('degree')}, shape {e.get('shape')}" for e in (saved["element"], element)
        )
        raise ValueError(f"{path} was saved for a different element ({then}; a has {now}).")
    moved = (
        saved["box"].shape != box.shape
        or np.abs(saved["box"] - box).max() > 1e-9 * np.ptp(box, axis=0).max()
    )
    if saved["mesh"] != fine.checksum() or moved:
        raise ValueError(f"{path} was saved for a different mesh.")
    if saved["dirichlet"] != fine.checksum(fixed):
        raise ValueError(f"{path} was saved for a different Dirichlet boundary than that of bcs.")


def _decomposition(
    path: Any, saved: dict, fine: FineNodes, forms: list, names: list, conditions: list, theta: Any
) -> Decomposition:
    """Assemble the user's forms and split them into the saved patches, if the file is theirs."""
    fixed = fine.dirichlet_dofs(conditions)
    _compare(path, saved, fine, fixed)
    terms = AffineOperator(fine, Forms(fine.compiler, forms, names), {})
    thetas = saved["training"]
    if not terms.findings.matches(saved["fingerprint"], fine.index_map.size_global):
        raise ValueError(f"{path} was saved for a different coefficient or form than a.")
    if theta:
        training = create_training(terms, thetas, saved["reference"], saved["parameters"])
    else:
        training = Training(thetas, np.ones(1), np.ones(1), True)
    return Decomposition(terms, training, theta, _vertices(fine, saved), fixed, saved["method"])


def _vertices(fine: FineNodes, saved: dict[str, Any]) -> CoarseGrid | SubdomainPartition:
    """The saved coarse grid or subdomains, on the present ranks."""
    if "planes" in saved:
        return SubdomainPartition(fine, saved["planes"], saved["overlap"])
    points, cells, name, axes = (saved["coarse_" + x] for x in ("points", "cells", "cell", "axes"))
    return CoarseGrid.from_arrays(fine.comm, points, cells, name, axes and tuple(axes))


def load_space(
    path: str | os.PathLike,
    a: ufl.Form | Sequence[ufl.Form],
    *,
    bcs: Sequence[fem.DirichletBC] = (),
    theta: Callable[[Any], Sequence[float]] | None = None,
    form_compiler_options: dict | None = None,
    jit_options: dict | None = None,
) -> MultiscaleSpace:
    """Read a space that `MultiscaleSpace.save` wrote, on any number of ranks. Collective.

    Args:
        path: A file that every rank can read.
        a: The form that the space was built for, or the terms of a parametric one.
        bcs: Conditions on the same dofs as then.
        theta: For a parametric space, its function of the parameter. A file holds no code.
        form_compiler_options: Options of FFCx, as in DOLFINx. Problems inherit them.
        jit_options: Options of the C compiler and its cache. Problems inherit them too.

    Raises:
        OSError: If the file cannot be opened.
        ValueError: If it is damaged or newer than this package, or was saved for a different
            mesh, element, coefficient or Dirichlet boundary.

    Example:
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "space.npz")
        ...     gms.multiscale_space(a, bcs=bcs, tol=0.05).save(path)
        ...     space = gms.load_space(path, a, bcs=bcs)
        >>> space.tol
        0.05
    """
    listed = isinstance(a, list | tuple) and len(a) > 0
    forms = list(a) if listed else [a]
    names = term_names("a", len(forms), listed)
    conditions = as_conditions(bcs)
    msh = space_of(forms[0], names[0]).mesh
    with shared_errors(msh.comm):
        saved = _read_header(path)
    if saved["parametric"] and not (listed and callable(theta)):
        raise ValueError(f"{path} holds a parametric space. Pass its list of forms, and theta=.")
    if not saved["parametric"] and (listed or theta is not None):
        raise ValueError(f"{path} holds a space without parameters. Pass one form, and no theta.")
    with coordinates.placed(msh, coordinates.as_saved(msh, path, saved)):
        fine = checked_nodes(forms, names, Compiler(form_compiler_options, jit_options))
        parts = _decomposition(path, saved, fine, forms, names, conditions, theta)
    method = parts.method
    layout = parts.layout
    if parts.terms.changed():
        parts.terms = AffineOperator(fine, parts.terms.forms, {})
    with shared_errors(fine.comm), archive.reading(path) as read:
        wanted = {patch.vertex for patch in layout.patches}
        found = records.read_records(read, saved, len(eigenproblems(method)), wanted)
        blocks = [records.block_from(layout, p, found.pop(p.vertex)) for p in layout.patches]
    return MultiscaleSpace(Offline(parts, saved["selection"], blocks))
