"""A validator worker: a process that does one thing at a time for its pool, which may kill it."""

import os
import signal
import socket
import sys
import time

from bb_mq.admission import validators
from bb_mq.errors import Error
from bb_mq.formats.admission import ValidatorPin
from bb_mq.formats.item import Item
from bb_mq.node.validation.wire import LENGTH_BYTES, Check, Done, Load, decode, framed

_NICENESS = 5  # lower priority than the peer worker, for which posters of other kinds are waiting


def serve(pool: socket.socket) -> None:
    """Each request follows the seconds that it may take. Returns when the pool has gone."""
    started: dict[ValidatorPin, validators.Validator] = {}
    requests = pool.makefile("rb")
    while seconds := int.from_bytes(requests.read(LENGTH_BYTES)):
        request = decode(requests.read(int.from_bytes(requests.read(LENGTH_BYTES))))
        if not isinstance(request, Load | Check):
            return
        # The pool ends us before this. If it was killed itself, the kernel does, even in C code.
        signal.alarm(seconds + 2)
        answer = _answer(request, started)
        signal.alarm(0)
        pool.sendall(framed(answer))


def _answer(request: Load | Check, started: dict[ValidatorPin, validators.Validator]) -> Done:
    began = time.monotonic()
    try:
        if isinstance(request, Load):
            started[request.pin] = validators.start(request.pin, request.parameters)
            return Done()
        item = Item(kind=request.kind, key=request.key, body=request.payload)
        objection = validators.validate(started[request.pin], item)
    except Error as error:
        return Done(failure=str(error).encode(errors="replace").decode())
    return Done(reason=objection.detail if objection else None, seconds=time.monotonic() - began)


if __name__ == "__main__":
    os.nice(_NICENESS)
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    signal.signal(signal.SIGPIPE, signal.SIG_DFL)
    connection = socket.socket(fileno=int(sys.argv[1]))
    connection.set_inheritable(False)  # or a validator's own children would hide our death
    serve(connection)
