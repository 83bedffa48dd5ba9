"""The modules of earlier releases, so that their pickles and imports keep working.

A pickle names the module of each class in it. Importing this package registers each former module
under its old name, with the public names that it had. Nothing in the package imports from here.
"""

import sys
import types

from ..models.coarse.model import CoarseModel
from ..models.reduced.model import ReducedModel
from ..problems.linear import LinearProblem
from ..problems.norms import Errors, relative_errors
from ..problems.parametric import ParametricProblem
from ..problems.report import Report
from ..solvers.preconditioner import set_preconditioner

_FORMER_MODULES: dict[str, dict[str, object]] = {
    "errors": {"Errors": Errors, "relative_errors": relative_errors},
    "linear": {"LinearProblem": LinearProblem},
    "model": {"CoarseModel": CoarseModel},
    "norms": {"Errors": Errors, "relative_errors": relative_errors},
    "parametric": {"ParametricProblem": ParametricProblem},
    "preconditioner": {"set_preconditioner": set_preconditioner},
    "query": {"Report": Report},
    "reduced": {"ReducedModel": ReducedModel},
    # It only carries arrays to `ReducedModel.__setstate__`, so today's class is free to change.
    "small_system": {"SmallSystem": types.SimpleNamespace},
}

for _name, _members in _FORMER_MODULES.items():
    _module = types.ModuleType(f"{__name__}.{_name}")
    vars(_module).update(_members)
    sys.modules[_module.__name__] = _module
    globals()[_name] = _module
