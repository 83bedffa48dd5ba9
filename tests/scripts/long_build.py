"""Starts a build of many minutes, and says when it is interrupted."""

import signal

from cases import WORLD, channels

import dolfinx_gmsfem as gms

signal.signal(signal.SIGINT, signal.default_int_handler)
try:
    channels(300).space((30, 30), method=gms.Method(gms.Harmonic(), oversampling=30), progress=True)
except KeyboardInterrupt:
    print(f"interrupted on rank {WORLD.rank}", flush=True)
