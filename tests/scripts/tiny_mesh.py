"""A 4 x 2 mesh on more ranks than it has patches, in both ghost modes."""

import sys
from pathlib import Path

import numpy as np
from cases import QUAD, WORLD, diffusion
from dolfinx import mesh

import dolfinx_gmsfem as gms

for ghosts, coarse in ((mesh.GhostMode.none, (1, 1)), (mesh.GhostMode.shared_facet, (2, 1))):
    msh = mesh.create_unit_square(WORLD, 4, 2, QUAD, ghost_mode=ghosts)
    case = diffusion(msh, np.array([[1, 1e4, 1, 1], [1, 1, 1e4, 1]]), where=lambda x: x[0] < 1e-9)
    case.space(coarse).save(Path(sys.argv[1]) / "tiny.npz")
    problem = case.problem(gms.load_space(Path(sys.argv[1]) / "tiny.npz", case.a, bcs=case.bcs))
    error = case.error(problem.solve())
    problem.refine()
    if WORLD.rank == 0:
        print(error)
