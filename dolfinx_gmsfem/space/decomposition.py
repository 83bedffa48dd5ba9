"""The checked problem and its matrices, split into patches: what a space is built on."""

import copy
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

    Args:
        terms: The assembled terms of the form.
        training: The weights of the terms that the space is to serve.
        theta: Maps a parameter to those weights, if there are parameters.
        grid: The coarse grid or the subdomains.
        fixed: Marks the owned Dirichlet dofs.
        method: The variant of the method.
        masses: The terms of the form S, if the method needs it.
        tol: The tolerance, on which the default oversampling depends.

    Attributes:
        method: The variant of the method, with its oversampling filled in.
        layout: This rank's patches.
        assembler: Gives the matrices of each patch.
        lift: Extends Dirichlet values into the domain.
        fingerprint: Sums that identify the terms, on the coordinates that ``fine`` holds.
        noise: Random vectors for measuring errors, if assembly drew them and they are unused.
    """

    noise: EnergyNoise | None = None
    _schwarz: SchwarzOperator | None = None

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
        fine = terms.fine
        forms = terms.forms
        self.fingerprint = terms.findings.fingerprint
        self.fine = fine
        self.terms = terms
        self.training = training
        self.theta = theta
        if isinstance(grid, CoarseGrid):
            method = with_oversampling(method, 2 if fine.V.mesh.topology.dim == 3 else 4)
            chi, masses = _on_grid(grid, terms, training.reference, method, masses)
        else:
            method = with_oversampling(method, grid.oversampling(tol, parametric=theta is not None))
            chi = [grid.partition()]
        self.method = method
        data = {"boundary": fine.on_boundary()} if method.classic else {}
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
        """A decomposition with these patches, for another coefficient.

        Args:
            terms: The form with the new coefficient.
            scales: By index, the factor on each patch that has changed in no other way.
        """
        new = copy.copy(self)
        new.noise = None
        new.terms = terms
        new.fingerprint = terms.findings.fingerprint
        if terms.fine is not self.fine:
            # A loaded space knows its mesh by the saved coordinates.
            with placed(self.fine.V.mesh, self.fine.geometry):
                new.fingerprint = check_cells(self.fine, terms.forms, {}).fingerprint
        new.layout = self.layout.with_cell_data(terms.state.cells)
        new.assembler = Assembler(new.layout, terms.forms, 1, self.method.damping)
        new.lift = self.lift.renewed(new.layout, new.assembler, set(scales))
        new._schwarz = None  # noqa: SLF001
        if self._schwarz is not None:
            new.schwarz.inherit(self._schwarz, scales)
        return new

    @property
    def schwarz(self) -> SchwarzOperator:
        """The local solves of a form without parameters, which all its problems share."""
        if self._schwarz is None:
            self._schwarz = SchwarzOperator(self.layout, self.terms.matrices[0])
        return self._schwarz


def term_names(name: str, count: int, listed: bool) -> list[str]:
    """What messages call each form of an argument.

    Args:
        name: The name of the argument.
        count: How many forms it holds.
        listed: Whether the user gave them as a list.
    """
    return [f"{name}[{q}]" for q in range(count)] if listed else [name]


def checked_nodes(forms: Sequence[Any], names: Sequence[str], compiler: Compiler) -> FineNodes:
    """The fine space of some bilinear forms, if they and it are supported. Collective.

    Args:
        forms: The forms, as the user gave them.
        names: What messages call each.
        compiler: How to compile forms on that space.
    """
    V = space_of(forms[0], names[0])
    check_element(V, names[0])
    for form, name in zip(forms, names, strict=True):
        check_form(form, name, V)
    check_seamless(V.mesh, names[0])
    return FineNodes(V, compiler)


def _weighted(form: ufl.Form, weight: ufl.core.expr.Expr) -> ufl.Form:
    """The form with each integrand multiplied by a weight, which is averaged on interior facets."""
    weighted = []
    for term in form.integrals():
        factor = ufl.avg(weight) if term.integral_type() == "interior_facet" else weight
        weighted.append(term.reconstruct(factor * term.integrand()))
    return ufl.Form(weighted)


def _on_grid(
    grid: CoarseGrid,
    terms: AffineOperator,
    theta: np.ndarray,
    method: Method,
    masses: Sequence[ufl.Form],
) -> tuple[list[sparse.csr_array], Sequence[ufl.Form]]:
    """A method's partition of unity on a coarse grid, and its mass forms."""
    fine = terms.fine
    make = PARTITIONS[method.partition_of_unity].make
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
    """Make the coarse grid or the subdomains that the user asked for. Collective.

    Args:
        fine: The fine space.
        coarse: The argument of that name: None, `Subdomains`, a mesh or cells per axis.
        method: The variant of the method, some of which need a coarse grid.
    """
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
