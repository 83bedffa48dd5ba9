"""The checked problem and its matrices, cut into patches: what a space is built on."""

import copy
import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import ufl
from scipy import sparse

from ..coarse.grid import CoarseGrid, create_grid
from ..coarse.hats import hats_at_nodes
from ..coarse.layout import CoarseLayers, Layout
from ..coarse.multiscale import gradient_weight
from ..coarse.partitions import PARTITIONS
from ..coarse.subdomains import SubdomainPartition, Subdomains
from ..fine.affine_operator import AffineOperator
from ..fine.cell_checks import check_cells
from ..fine.checks import check_element, check_form, space_of
from ..fine.compiler import Compiler
from ..fine.forms import Forms
from ..fine.nodes import FineNodes, check_seamless
from ..local.assembly import Assembler
from ..local.method import Method, with_oversampling
from ..local.training import Training
from ..runtime import timed
from .energy_noise import EnergyNoise
from .lift import Lift
from .schwarz import SchwarzOperator
from .storage.coordinates import placed


class Decomposition:
    """All that the spaces of one problem share. Construction is collective.

    Attributes:
        theta: Maps a parameter to the weights of the terms, if there are parameters.
        fingerprint: That of the terms, on the coordinates that `fine` holds.
        noise: Random vectors for the probes, if they were drawn during assembly and are unused.
    """

    noise: EnergyNoise | None = None

    @timed("build: patches")
    def __init__(
        self,
        terms: AffineOperator,
        training: Training,
        theta: Callable[[Any], Any] | None,
        grid: CoarseGrid | SubdomainPartition,
        fixed: np.ndarray,
        method: Method,
        masses: Sequence[ufl.Form] = (),
        tol: float | None = None,
    ) -> None:
        fine, forms, self.fingerprint = terms.fine, terms.forms, terms.findings.fingerprint
        self.fine, self.terms, self.training, self.theta = fine, terms, training, theta
        if isinstance(grid, CoarseGrid):
            method = with_oversampling(method, 2 if fine.V.mesh.topology.dim == 3 else 4)
            chi, masses = _on_grid(grid, terms, training.reference, method, masses)
        else:
            method, chi = (
                with_oversampling(method, grid.oversampling(tol, parametric=theta is not None)),
                [grid.partition()],
            )
        self.method, data = method, {"boundary": fine.on_boundary()} if method.classic else {}
        if masses:
            names = term_names("mass", len(masses), theta is not None)
            forms = Forms(fine.compiler, [*forms.ufl, *masses], [*forms.names, *names])
        cells = forms.cell_data() if masses else terms.state.cells
        self.layout = Layout(fine, grid, chi, fixed, cells, data, method.oversampling or 0)
        self.assembler = Assembler(self.layout, forms, len(terms.matrices), method.damping)
        if len(terms.matrices) > 1 and terms.findings.semidefinite.all():
            on_halo = np.array([self.layout.window.read(x) != 0 for x in terms.diagonals])
            self.assembler.reached = on_halo.reshape(len(on_halo), -1, fine.block_size).any(axis=2)
        self.lift = Lift(self.layout, self.assembler, training.reference, method.classic)

    def renewed(self, terms: AffineOperator, scales: dict[int, float]) -> "Decomposition":
        """The same patches for another coefficient.

        Args:
            scales: By index, the factor on each patch that has changed in no other way.
        """
        new = copy.copy(self)
        new.noise = None
        new.terms, new.fingerprint = terms, terms.findings.fingerprint
        if terms.fine is not self.fine:
            # A loaded space knows its mesh by the saved coordinates.
            with placed(self.fine.V.mesh, self.fine.geometry):
                new.fingerprint = check_cells(self.fine, terms.forms, {}).fingerprint
        new.layout = self.layout.with_cell_data(terms.state.cells)
        new.assembler = Assembler(new.layout, terms.forms, 1, self.method.damping)
        new.lift = self.lift.renewed(new.layout, new.assembler, set(scales))
        if "schwarz" in vars(self):
            del new.schwarz
            new.schwarz.inherit(self.schwarz, scales)
        return new

    @functools.cached_property
    def schwarz(self) -> SchwarzOperator:
        """The local solves of a form without parameters, which all its problems share."""
        return SchwarzOperator(self.layout, self.terms.matrices[0])


def term_names(name: str, count: int, listed: bool) -> list[str]:
    """What messages call each form of an argument."""
    return [f"{name}[{q}]" for q in range(count)] if listed else [name]


def checked_nodes(forms: Sequence[Any], names: Sequence[str], compiler: Compiler) -> FineNodes:
    """The space of some bilinear forms, if they and it are supported."""
    V = space_of(forms[0], names[0])
    check_element(V, names[0])
    for form, name in zip(forms, names, strict=True):
        check_form(form, name, V)
    check_seamless(V.mesh, names[0])
    return FineNodes(V, compiler)


def _weighted(form: ufl.Form, weight: ufl.core.expr.Expr) -> ufl.Form:
    weights = {"cell": weight, "exterior_facet": weight, "interior_facet": ufl.avg(weight)}
    terms = form.integrals()
    return ufl.Form([t.reconstruct(weights[t.integral_type()] * t.integrand()) for t in terms])


def _on_grid(
    grid: CoarseGrid,
    terms: AffineOperator,
    theta: np.ndarray,
    method: Method,
    masses: Sequence[ufl.Form],
) -> tuple[list[sparse.csr_array], Sequence[ufl.Form]]:
    """A method's partition of unity on a coarse grid, and its mass forms."""
    fine, make = terms.fine, PARTITIONS[method.partition_of_unity].make
    hats = hats_at_nodes(fine, grid)
    chi = make(fine, grid, hats, terms.combined(theta)) if make else hats.values[:, :, None]
    if masses and method.weight == "gradient":
        weight = gradient_weight(fine, grid, hats, chi)
        masses = [_weighted(form, weight) for form in masses]
    return [hats.matrix(grid, chi[:, :, k]) for k in range(chi.shape[2])], masses


@timed("build: vertices")
def create_vertices(
    fine: FineNodes, coarse: Any, method: Method
) -> CoarseGrid | SubdomainPartition:
    """The coarse grid or the subdomains of the argument ``coarse``."""
    if not isinstance(coarse, Subdomains | None):
        return create_grid(fine, coarse)
    needs_grid = {
        "classic=True": method.classic,
        "oversampling=CoarseLayers": isinstance(method.oversampling, CoarseLayers),
        f'partition_of_unity="{method.partition_of_unity}"': method.partition_of_unity != "linear",
        'weight="gradient"': method.weight == "gradient",
    }
    if options := [option for option, given in needs_grid.items() if given]:
        raise ValueError(
            f"Method({', '.join(options)}) needs a coarse mesh, and subdomains have none. Pass "
            f"coarse: a DOLFINx mesh, or cells per axis such as {(10,) * fine.gdim}."
        )
    return SubdomainPartition.create(fine, coarse or Subdomains())
