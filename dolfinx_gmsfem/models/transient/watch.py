"""The values that a transient model has assembled, watched for changes."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from ...arrays import ArrayCopies
from ...fine.nodes import FineNodes
from ...parallel import shared_errors


class WatchedData:
    """Copies of the mesh, and of all that some forms and conditions read but the last state.

    Args:
        fine: The nodes of the fine space.
        named: The forms and conditions, by the names that messages give them. Vectors and
            matrices among them are passed over.
        previous: The function that holds the last state.
    """

    def __init__(self, fine: FineNodes, named: dict[str, Any], previous: fem.Function) -> None:
        self._fine = fine
        self._conditions = {
            name: entry for name, entry in named.items() if isinstance(entry, fem.DirichletBC)
        }
        # Each function or constant is compared once, under the first form that holds it.
        self._owners: dict[fem.Function | fem.Constant, str] = {}
        for name, form in named.items():
            if isinstance(form, ufl.Form):
                for value in (*form.coefficients(), *form.constants()):
                    if value is not previous:
                        self._owners.setdefault(value, name)
        self._copies = [ArrayCopies([values]) for _, values in self._live_arrays()]

    def _live_arrays(self) -> list[tuple[str, np.ndarray]]:
        """Each watched array, after the words that name it in a message."""
        fine = self._fine
        arrays = [("The mesh", fine.V.mesh.geometry.x)]
        for value, name in self._owners.items():
            if isinstance(value, fem.Function):
                arrays.append((f"The coefficient {value.name} of {name}", value.x.array))
            else:
                arrays.append((f"A constant of {name}", np.asarray(value.value)))
        values = np.empty(fine.count * fine.block_size)
        for name, condition in self._conditions.items():
            condition.set(values)
            dofs, owned = condition.dof_indices()
            arrays.append((f"The value of {name}", values[dofs[:owned]]))
        return arrays

    def refuse_changes(self) -> None:
        """Raise a ``ValueError`` on every rank if any of the data has changed. Collective."""
        with shared_errors(self._fine.comm):
            for (name, values), copy in zip(self._live_arrays(), self._copies, strict=True):
                if copy.differs([values]):
                    raise ValueError(
                        f"{name} has changed since the model was made. Make a new TransientModel. "
                        "Give sources and boundary values that vary in time as loads with rates. "
                        "For a coefficient or a time step that varies, solve the LinearProblem "
                        "in a loop."
                    )
