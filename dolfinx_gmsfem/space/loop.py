"""The loop over a rank's patches, which shares progress and errors with the other ranks."""

import contextlib
import sys
import time
from collections.abc import Callable, Generator
from typing import Any

from mpi4py import MPI

import numpy as np

from ..arrays import describe_point
from ..coarse.layout import Layout
from ..local.assembly import PatchData
from ..parallel import raise_together
from ..runtime import one_blas_thread

_QUIET_SECONDS = 1.0
# A rank that has finished waits for the others in pauses that double, up to this many seconds.
_LONGEST_PAUSE = 1e-3


class ProgressBar:
    """A progress bar on standard error, which rank 0 draws.

    Args:
        comm: The ranks.
        total: The number of things to do.
        progress: Whether to draw it. By default it needs a terminal, and work that takes a while.
        label: What those things are.
    """

    def __init__(
        self, comm: MPI.Intracomm, total: int, progress: bool | None, label: str = "Patches"
    ) -> None:
        terminal = sys.stderr is not None and sys.stderr.isatty()
        self._on = comm.rank == 0 and (terminal if progress is None else progress)
        self._total = total
        self._label = label
        self._start = time.monotonic()
        self._shown = -1
        self._delay = _QUIET_SECONDS if progress is None else 0.0

    def show(self, done: int) -> None:
        """Draw the bar for so many things done, if that changes it."""
        elapsed = time.monotonic() - self._start
        percent = 100 * done // max(self._total, 1)
        if self._on and percent != self._shown and elapsed >= self._delay:
            self._shown = percent
            bar = "#" * (percent * 30 // 100)
            sys.stderr.write(f"\r{self._label} [{bar:<30}] {done}/{self._total}, {elapsed:.0f} s")
            sys.stderr.flush()

    def close(self) -> None:
        """End the line of the bar, if it was drawn."""
        if self._shown >= 0:
            sys.stderr.write("\n")


class _Tally:
    """Sums patches done, failures and finished ranks, without making any rank wait."""

    def __init__(self, comm: MPI.Intracomm) -> None:
        self._comm = comm
        self._request: MPI.Request | None = None
        self._sent = np.zeros(3, dtype=np.int64)
        self._sums = np.zeros(3, dtype=np.int64)
        self.done = 0
        self.over = False

    def update(self, done: int, failed: bool, finished: bool) -> None:
        """Offer this rank's state, and take in the sums of any round that has ended.

        Args:
            done: The number of patches that this rank has done.
            failed: Whether it has met an error.
            finished: Whether it has no more to do.
        """
        if self._request is None:
            self._sent[:] = done, failed, finished
            self._request = self._comm.Iallreduce(self._sent, self._sums)
        if self._request.Test():
            self._request = None
            self.done = int(self._sums[0])
            # All ranks see the same sums, so all stop at the same round.
            self.over = bool(self._sums[1] or self._sums[2] == self._comm.size)


def for_each_patch(
    layout: Layout,
    patches: Generator[tuple[int, PatchData]],
    work: Callable[[int, PatchData], Any],
    progress: bool | None,
) -> list[Any]:
    """Do some work on patches. An error or Ctrl-C on one rank stops all at once. Collective.

    Args:
        layout: This rank's patches.
        patches: Yields the index and the matrices of those that are to be worked on.
        work: Gives the result for such a pair.
        progress: Whether to show a bar. None leaves that to the terminal.

    Returns:
        The result for each patch of the layout, or None for those that were not yielded.
    """
    comm = layout.comm
    results = [None] * len(layout.patches)
    bar = ProgressBar(comm, int(np.sum(layout.owners >= 0)), progress)
    tally = _Tally(comm)
    error: BaseException | None = None
    done = 0
    try:
        with one_blas_thread(), contextlib.closing(patches):
            for index, data in patches:
                try:
                    results[index] = work(index, data)
                except ValueError as cause:
                    place = describe_point(layout.grid.points[layout.patches[index].vertex])
                    raise ValueError(f"At the coarse vertex {place}: {cause}") from cause
                done += 1
                tally.update(done, False, False)
                bar.show(tally.done)
                if tally.over:
                    break
    except (Exception, KeyboardInterrupt) as cause:
        error = cause
    pause = _LONGEST_PAUSE / 128
    while not tally.over:
        try:
            time.sleep(pause)
            pause = min(2 * pause, _LONGEST_PAUSE)
            tally.update(done, error is not None, True)
            bar.show(tally.done)
        except KeyboardInterrupt as cause:
            error = cause
    bar.close()
    raise_together(comm, error)
    return results
