"""What the suite shares between builds does not change them."""

import numpy as np
import pytest
import shared_patches
from cases import WORLD, counted, diffusion, gathered
from dolfinx import mesh

import dolfinx_gmsfem as gms

pytestmark = pytest.mark.two_ranks


def solution(seed, coarse):
    case = diffusion(
        mesh.create_unit_square(WORLD, 12, 12), gms.fields.channels((12, 12), seed=seed)
    )
    case.a = case.f * case.a
    case.f.value = 1.0 + seed
    return gathered(case.problem(case.space(coarse, tol=0.1)).solve(check=False))


@pytest.mark.parametrize("coarse", [(2, 2), gms.Subdomains(4)])
def test_a_build_has_the_same_numbers_after_one_with_other_data(own_patches, coarse):
    alone = solution(1, coarse)
    with pytest.MonkeyPatch.context() as patch:
        shared_patches.share(patch)
        solution(0, coarse)
        submeshes = counted(patch, mesh, "create_submesh")
        assert np.array_equal(solution(1, coarse), alone)
    assert not submeshes
