"""Starts a build of many minutes, and says when it is interrupted."""

import signal
import time

from cases import WORLD, channels

import dolfinx_gmsfem as gms
from dolfinx_gmsfem.space import build

build_block = build.build_block


def slowly(*args, **options):
    """Stands for a large patch, without the set-up that a large mesh takes."""
    time.sleep(0.3)
    return build_block(*args, **options)


build.build_block = slowly
signal.signal(signal.SIGINT, signal.default_int_handler)
try:
    channels(60).space((30, 30), method=gms.Method(oversampling=1), progress=True)
except KeyboardInterrupt:
    print(f"interrupted on rank {WORLD.rank}", flush=True)
