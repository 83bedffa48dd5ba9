"""Which rank builds the patch of each coarse vertex or subdomain."""

import itertools

from mpi4py import MPI

import numpy as np
from scipy import sparse

from ..fine.nodes import FineNodes
from ..parallel import total

# Fitted to the 3D benchmarks: the work on a subdomain is this power of the nodes in its overlap.
_WORK_POWER = 1.4
# A swap makes the ranks' halos larger, so it must shorten the build by this share.
_LEAST_GAIN = 0.01


def vertex_owners(fine: FineNodes, hats: sparse.csr_array) -> np.ndarray:
    """Return the rank that holds most of each hat, or -1 if a hat misses the domain. Collective."""
    comm = fine.comm
    shares = hats[: fine.index_map.size_local].sum(axis=0)
    largest = total(comm, shares, MPI.MAX)
    return total(comm, np.where((shares == largest) & (shares > 0), comm.rank, -1), MPI.MAX)


def _even_out(owners: np.ndarray, work: np.ndarray, holders: np.ndarray, size: int) -> None:
    """Swap subdomains between the busiest rank and its neighbours, while that shortens the build.

    Args:
        owners: The rank of each subdomain, or -1. It is changed in place.
        work: The expected work on each subdomain.
        holders: Rows of a subdomain and a rank that holds a part of it. Only such a rank gets it.
        size: The number of ranks.
    """
    subdomains, ranks = holders.T
    for _ in range(size):
        loads = np.bincount(owners[owners >= 0], work[owners >= 0], size)
        busiest = loads.argmax()
        its_own = owners[subdomains] == busiest
        given, takers = holders[its_own & (ranks != busiest)].T
        taken = subdomains[~its_own & (ranks == busiest)]
        moved = work[given, None] - work[taken]
        longest = np.maximum(loads[busiest] - moved, loads[takers, None] + moved)
        longest[takers[:, None] != owners[taken]] = np.inf
        if not np.any(longest < (1 - _LEAST_GAIN) * loads[busiest]):
            return
        i, j = np.unravel_index(longest.argmin(), longest.shape)
        owners[[given[i], taken[j]]] = takers[i], busiest


def balanced_owners(fine: FineNodes, chi: sparse.csr_array) -> np.ndarray:
    """Return the rank of each subdomain. Collective.

    All ranks get equally many, with about equal work, and mostly the ones that they hold most of.
    """
    comm = fine.comm
    count = chi.shape[1]
    owned = chi[: fine.index_map.size_local]
    shares = owned.sum(axis=0)
    own_bids = [(-shares[k], k, comm.rank) for k in np.flatnonzero(shares)]
    bids = sorted(itertools.chain(*comm.allgather(own_bids)))
    room = (count + np.arange(comm.size)[::-1]) // comm.size
    owners = np.full(count, -1)
    for _, subdomain, rank in bids:
        if owners[subdomain] < 0 and room[rank]:
            owners[subdomain] = rank
            room[rank] -= 1
    # An odd overlap can leave a tiny subdomain with no node.
    waiting = np.flatnonzero((owners < 0) & (total(comm, shares) > 0))
    owners[waiting] = np.repeat(np.arange(comm.size), room)[: len(waiting)]
    in_overlap = total(comm, np.bincount(owned.indices[owned.data < 1], minlength=count))
    _even_out(owners, in_overlap**_WORK_POWER, np.array([bid[1:] for bid in bids]), comm.size)
    return owners
