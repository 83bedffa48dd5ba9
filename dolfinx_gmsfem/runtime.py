"""Process-wide concerns: warnings, timers, threads and memory."""

import contextlib
import functools
import os
import threading
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import NoReturn, Self

from dolfinx import common
from threadpoolctl import ThreadpoolController

_LOCK = threading.RLock()


def exclusive[**P, T](function: Callable[P, T]) -> Callable[P, T]:
    """Let one thread in at a time: neither PETSc nor the work arrays of a space can be shared."""

    @functools.wraps(function)
    def locked(*args: P.args, **options: P.kwargs) -> T:
        with _LOCK:
            return function(*args, **options)

    return locked


def timed[**P, T](stage: str) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """Run a function under a timer that ``dolfinx.common.list_timings`` shows."""

    def decorate(function: Callable[P, T]) -> Callable[P, T]:
        @functools.wraps(function)
        def measured(*args: P.args, **options: P.kwargs) -> T:
            with common.Timer(f"GMsFEM: {stage}"):
                return function(*args, **options)

        return measured

    return decorate


class Unpicklable:
    """Says what to do in place of pickling an object that holds a mesh or PETSc's matrices."""

    _instead_of_pickling = (
        "Write the space with space.save(path), and in the other process make the mesh and forms "
        "again and call load_space. For outputs alone, pickle the ReducedModel that "
        "CoarseModel.reduce gives."
    )

    def __reduce__(self) -> NoReturn:
        raise TypeError(
            f"A {type(self).__name__} cannot be pickled, since it holds a mesh and PETSc objects. "
            + self._instead_of_pickling
        )

    def __copy__(self) -> Self:
        new = object.__new__(type(self))
        vars(new).update(vars(self))
        return new


def warn(message: str) -> None:
    """Warn at the user's line, however deep in the package the cause was found."""
    warnings.warn(message, stacklevel=2, skip_file_prefixes=(str(Path(__file__).parent) + os.sep,))


@functools.cache
def _blas_pools() -> ThreadpoolController:
    """The thread pools of the loaded BLAS libraries, which take a while to find."""
    return ThreadpoolController().select(user_api="blas")


def one_blas_thread() -> contextlib.AbstractContextManager:
    """A context with one thread for each loaded BLAS: on small blocks more threads are slower."""
    pools = _blas_pools()
    if all(pool.get_num_threads() == 1 for pool in pools.lib_controllers):
        return contextlib.nullcontext()
    return pools.limit(limits=1)


def machine_memory() -> int:
    """Bytes of memory on this machine, or in this container if that is less."""
    size = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with contextlib.suppress(OSError, ValueError):
            size = min(size, int(Path("/sys/fs/cgroup", name).read_text()))
    return size
