"""Saves or loads a P2 space, and writes its solution in an order that any run shares."""

import sys
from pathlib import Path

import numpy as np
from cases import WORLD, diffusion, gathered
from dolfinx import mesh

import dolfinx_gmsfem as gms

action, folder = sys.argv[1], Path(sys.argv[2])
case = diffusion(mesh.create_unit_square(WORLD, 24, 24), gms.fields.channels((24, 24)), 2)
if action == "save":
    space = case.space((4, 4), tol=0.1)
    space.save(folder / "space.npz")
else:
    space = gms.load_space(folder / "space.npz", case.a, bcs=case.bcs)
values = gathered(case.problem(space).solve())
owned = case.V.tabulate_dof_coordinates()[: case.V.dofmap.index_map.size_local]
order = np.lexsort(np.vstack(WORLD.allgather(owned)).round(9).T)
if WORLD.rank == 0:
    np.save(folder / f"solution{WORLD.size}.npy", values[order])
