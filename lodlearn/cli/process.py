"""What makes the command start and run faster, but is not for a library to do to its host."""

import atexit
import ctypes
import gc
import os
import platform
import sys
from importlib import import_module
from pathlib import Path

# The numbers of two parameters of glibc's `mallopt`.
_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3


def tune_memory() -> None:
    """To be called before torch is imported."""
    # The imports make a million objects, which the collector would go through again and again.
    gc.set_threshold(10_000, 10, 1000)
    # Torch maps large arrays afresh each time, which costs a tenth of a large fit with small pages.
    if Path("/sys/kernel/mm/transparent_hugepage").exists():
        os.environ.setdefault("THP_MEM_ALLOC_ENABLE", "1")
    # glibc would hand the pages of smaller arrays back, and fault them in again for the next product.
    if platform.libc_ver()[0] == "glibc" and not any(name.startswith("MALLOC_") for name in os.environ):
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_TRIM_THRESHOLD, 256 << 20)
        mallopt(_MMAP_THRESHOLD, 32 << 20)


def import_lightning() -> None:
    """With the collector at rest, since nearly all that an import makes is there to stay."""
    if "lightning" in sys.modules or not gc.isenabled():
        return
    gc.disable()
    try:
        import_module("lightning")
    finally:
        spare_from_collection()
        gc.enable()


def spare_from_collection() -> None:
    """All objects so far, also from the last two collections as the interpreter exits."""
    gc.freeze()
    # Triton, which comes with torch for CUDA, would list each of its objects as a leak.
    atexit.register(lambda: gc.unfreeze() if "triton" in sys.modules else None)
