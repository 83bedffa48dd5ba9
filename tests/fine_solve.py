"""DOLFINx's own direct solve, which factorizes no recent matrix again."""

from mpi4py import MPI
from petsc4py import PETSc

from dolfinx.fem import petsc
from recent import Recent, digests

DIRECT = {
    "ksp_type": "preonly",
    "pc_type": "cholesky",
    "pc_factor_mat_solver_type": "mumps",
    "ksp_error_if_not_converged": True,
}
_NULL_PIVOTS = {"mat_mumps_icntl_24": 1, "mat_mumps_cntl_3": 1e-12}
# By the number of ranks. Those of a problem must drop it together, so other groups keep none.
_FACTORIZED = {1: Recent(8), MPI.COMM_WORLD.size: Recent(8)}


def fine_solution(a, L, bcs):
    """The solution as a new function. Without conditions, the matrix may be singular."""
    options = DIRECT if bcs else DIRECT | _NULL_PIVOTS
    problem = petsc.LinearProblem(a, L, bcs=bcs, petsc_options=options, petsc_options_prefix="t_")
    comm = problem.u.function_space.mesh.comm
    if comm.size not in _FACTORIZED:
        return problem.solve()
    petsc.assemble_matrix(problem.A, problem.a, bcs=bcs).assemble()
    entries = comm.allgather(digests(problem.A.getValuesCSR()))
    factorized = _FACTORIZED[comm.size].get([], [*entries, not bcs], lambda: problem)
    petsc.assemble_vector(problem.b, problem.L)
    petsc.apply_lifting(problem.b, [problem.a], [bcs])
    problem.b.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
    petsc.set_bc(problem.b, bcs)
    factorized.solver.solve(problem.b, problem.u.x.petsc_vec)
    problem.u.x.scatter_forward()
    return problem.u
