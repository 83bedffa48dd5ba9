"""What users of DOLFINx's own `LinearProblem` expect."""

import importlib.metadata

import pytest
import ufl
from cases import channels, family
from dolfinx import common, fem, jit

import dolfinx_gmsfem as gms

pytestmark = pytest.mark.serial


@pytest.fixture(scope="module")
def built():
    case = channels(16)
    return case, case.space(gms.Subdomains(4))


@pytest.fixture
def calls(monkeypatch):
    """The rank, an option of FFCx and one of the compiler, of each form that is compiled."""
    seen, compile = [], jit.ffcx_jit

    def spy(comm, form, form_compiler_options=None, jit_options=None):
        options = (form_compiler_options or {}).get("verbosity"), (jit_options or {}).get("timeout")
        seen.append((len(form.arguments()), *options))
        return compile(comm, form, form_compiler_options, jit_options)

    monkeypatch.setattr(jit, "ffcx_jit", spy)
    return seen


def test_options_reach_every_form_that_is_compiled(calls, tmp_path):
    case, options = channels(8), {"jit_options": {"timeout": 77}}
    options["form_compiler_options"] = {"verbosity": 40}
    fracture = ufl.TrialFunction(case.V)("+") * case.v("+") * ufl.dS
    a = case.a + fracture
    space = gms.multiscale_space(a, gms.Subdomains(2), bcs=case.bcs, **options)
    space.save(tmp_path / "space.npz")
    for held in (space, gms.load_space(tmp_path / "space.npz", a, bcs=case.bcs, **options)):
        gms.LinearProblem(a, case.L, held, bcs=case.bcs).solve()
        held.project(case.a), held.restrict(case.L)
    many = gms.parametric_space([case.a], lambda r: [r], [1.0], bcs=case.bcs, **options)
    gms.ParametricProblem(many, case.L, bcs=case.bcs).solve(1.0)
    assert len(calls) > 10
    assert {call[1:] for call in calls} == {(40, 77)}
    assert options == {"jit_options": {"timeout": 77}, "form_compiler_options": {"verbosity": 40}}


def test_a_problem_compiles_with_its_own_options(built, calls, tmp_path):
    case, space = built
    assert case.error(case.problem(space, jit_options={"cache_dir": tmp_path}).solve()) < 0.01
    assert list(tmp_path.glob("*.so"))
    calls.clear()
    case.problem(space, form_compiler_options={"verbosity": 40})
    assert {call[:2] for call in calls} == {(1, 40), (2, 40)}


@pytest.mark.parametrize(
    ("options", "error", "cause"),
    [
        ({"kind": "nest"}, ValueError, "kind must be None: there is one field"),
        ({"entity_maps": [object()]}, TypeError, "entity_maps must be a list of the maps"),
        ({"P": object()}, ValueError, "P must be None: .*set_preconditioner"),
        ({"jit_options": "-O3"}, TypeError, "jit_options must be a dict"),
        ({"form_compiler_options": {"scalar_type": "float32"}}, ValueError, "float64"),
        ({"form_compiler_options": {"part": "diagonal"}}, ValueError, "full"),
    ],
)
def test_other_values_than_the_defaults_are_explained(built, options, error, cause):
    case, space = built
    assert case.error(case.problem(space, **dict.fromkeys(options)).solve()) < 0.01
    with pytest.raises(error, match=cause):
        case.problem(space, **options)


def test_members_of_the_fine_system_say_what_to_use(built):
    case, space = built
    problem = case.problem(space)
    remedies = {"A": "project", "b": "restrict", "x": "coarse_solution", "solver": "petsc_options"}
    for name, remedy in remedies.items():
        with pytest.raises(AttributeError, match=remedy):
            getattr(problem, name)
    with pytest.raises(AttributeError, match=r"no attribute 'slove'\.$"):
        problem.slove()


def test_compiled_forms_are_refused_plainly(built):
    case, space = built
    for a, L in ((fem.form(case.a), case.L), (case.a, fem.form(case.L))):
        with pytest.raises(TypeError, match="pass the UFL form"):
            gms.LinearProblem(a, L, space, bcs=case.bcs)


def test_stages_are_timed(built):
    case, space = built
    case.problem(space).solve()
    names = ["GMsFEM: " + name for name in ("build", "build: patches", "build: modes", "solve")]
    before = [common.timing(name)[0] for name in names]
    case.problem(case.space(None)).solve()
    both = family(8)
    both.problem(both.space([1.0], None)).solve(1.0)
    assert [common.timing(name)[0] for name in names] == [count + 2 for count in before]


def test_a_problem_describes_itself(built):
    case, space = built
    problem = case.problem(space)
    assert f"dimension {space.dim} (289 fine dofs), tol = 0.01, not solved" in repr(problem)
    problem.solve()
    assert repr(problem).startswith("LinearProblem") and repr(problem.report) in repr(problem)


def test_the_version_is_that_of_the_metadata():
    installed = [x.version for x in importlib.metadata.distributions(name="dolfinx-gmsfem")]
    assert gms.__version__ in (installed or ["0+unknown"])
