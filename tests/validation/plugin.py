"""A validator from another package. `support.install` copies this file into one."""

import ctypes
import os
import signal
import time
from pathlib import Path

from bb_mq import Invalid


class Moody:
    version = os.environ.get("MOODY_VERSION", "1")

    def __init__(self, parameters):
        if os.environ.get("MOODY_CRASHES"):
            os._exit(9)
        self._word = parameters.strip()

    def check(self, item):
        order, _, rest = item.body.partition(b" ")
        if order == b"hang":  # in C, holding the interpreter's lock, and deaf to signals
            signal.pthread_sigmask(signal.SIG_BLOCK, signal.valid_signals())
            ctypes.PyDLL(None).sleep(100)
        elif order == b"crash":
            os.kill(os.getpid(), signal.SIGKILL)
        elif order == b"raise":
            raise KeyError("a bug")
        elif order == b"wait":  # until the test removes this file
            gate = Path(os.fsdecode(rest))
            gate.with_suffix(".reached").touch()
            while gate.exists():
                time.sleep(0.01)
        elif order != self._word:
            raise Invalid("not the word")
