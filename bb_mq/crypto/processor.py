"""Whether this processor has the instructions that a compiled library was built for.

On one that it lacks, the process is killed, and Python gets no exception to catch.
"""

import ctypes
import os
import signal
import sys
import warnings
from collections.abc import Callable
from contextlib import suppress

_BMI2_AND_ADX = 1 << 8 | 1 << 19  # in EBX of CPUID leaf 7


def can_run(call: Callable[[], object]) -> bool:
    """Whether `call` meets no illegal instruction. If in doubt, a forked child tries it."""
    if sys.platform == "win32" or os.uname().machine != "x86_64" or _is_known_to_have_adx():
        return True
    libc, (reading, writing) = ctypes.CDLL(None), os.pipe()
    with warnings.catch_warnings(action="ignore"):  # of other threads, which the child never needs
        child = os.fork()
    if not child:
        try:
            libc.signal(signal.SIGILL, libc._exit)  # so there is no core dump or crash report
            with suppress(Exception):  # the caller will meet it too
                call()
            os.write(writing, b"1")
        finally:
            os._exit(0)
    os.close(writing)
    with open(reading, "rb", buffering=0) as pipe:
        survived = bool(pipe.read(1))
    with suppress(ChildProcessError):  # the program may ignore SIGCHLD
        os.waitpid(child, 0)
    return survived


def _is_known_to_have_adx() -> bool:
    """ADX is the newest extension that any of our dependencies takes for granted.

    glibc 2.33 and later keep what CPUID said. Under an emulator, /proc/cpuinfo is the host's.
    """
    leaf = getattr(ctypes.CDLL(None), "__x86_get_cpuid_feature_leaf", None)
    if leaf is None:
        return False
    leaf.restype = ctypes.POINTER(ctypes.c_uint32)
    ebx: int = leaf(1)[1]  # glibc files leaf 7 under 1
    return ebx & _BMI2_AND_ADX == _BMI2_AND_ADX
