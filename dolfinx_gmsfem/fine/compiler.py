"""How the user wants forms compiled."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh


@dataclass(frozen=True)
class Compiler:
    """The checked arguments ``form_compiler_options`` and ``jit_options``."""

    form_compiler_options: Mapping | None = None
    jit_options: Mapping | None = None

    def __post_init__(self) -> None:
        for name, options in vars(self).items():
            if not isinstance(options, Mapping | None):
                raise TypeError(f"{name} must be a dict, as in DOLFINx, not {options!r}.")
        options = self.form_compiler_options or {}
        if np.dtype(options.get("scalar_type", np.float64)) != np.float64:
            raise ValueError("form_compiler_options must leave scalar_type at float64.")
        if options.get("part", "full") != "full":
            raise ValueError('form_compiler_options must leave part at "full".')

    def unless(self, form_compiler_options: Any, jit_options: Any) -> "Compiler":
        """A compiler with the given options, and with its own in place of any that are None."""
        return Compiler(
            self.form_compiler_options if form_compiler_options is None else form_compiler_options,
            self.jit_options if jit_options is None else jit_options,
        )

    def gives_values_of(self, other: "Compiler") -> bool:
        """Whether another compiler has the same FFCx options. The others change only rounding."""
        return (self.form_compiler_options or {}) == (other.form_compiler_options or {})

    def _options(self) -> dict[str, dict]:
        """The options as keyword arguments. They are copies, since DOLFINx writes to them."""
        ffcx = {**(self.form_compiler_options or {}), "scalar_type": np.float64}
        return {"form_compiler_options": ffcx, "jit_options": dict(self.jit_options or {})}

    def form(self, form: ufl.Form, entity_maps: Sequence[mesh.EntityMap] = ()) -> fem.Form:
        """A form that is ready to assemble on its own mesh, and on submeshes of it. Collective."""
        return fem.form(form, entity_maps=list(entity_maps), **self._options())

    def unbound(self, comm: MPI.Intracomm, form: ufl.Form) -> fem.forms.CompiledForm:
        """A form that can be bound to any mesh. Collective."""
        return fem.compile_form(comm, form, **self._options())
