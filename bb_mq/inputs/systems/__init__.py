"""The voting systems that `--from` names, and how their files are known."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import chain

from bb_mq.inputs.files.forms import Form, is_binary
from bb_mq.inputs.files.scratch import copied
from bb_mq.inputs.files.sources import blocks_of
from bb_mq.inputs.systems.belenios import BELENIOS
from bb_mq.inputs.systems.electionguard import ELECTIONGUARD
from bb_mq.inputs.systems.helios import HELIOS
from bb_mq.inputs.systems.scanners import DOMINION, ESS, HART, NIST
from bb_mq.inputs.systems.system import System
from bb_mq.inputs.systems.vvote import VVOTE

SYSTEMS = {
    system.name: system
    for system in (DOMINION, ESS, HART, NIST, ELECTIONGUARD, HELIOS, BELENIOS, VVOTE)
}
# Rows that start with a number, as in a file that has lost its header.
_NUMBERED_ROW = rb'(?:^|[\r\n]|\xbf)[ "=]{0,3}[0-9]{1,20}"?[,;\t|]'
_OVERLAP_BYTES = 1024  # longer than any trace


def recognise(form: Form, head: bytes) -> System | None:
    """The system that plainly wrote a file with this start."""
    text = _narrow(head)
    for system in SYSTEMS.values():
        if (recipe := system.recipes.get(form)) and re.search(recipe.signature, text):
            return system
    return None


def trace_of(system: System, form: Form, head: bytes) -> re.Pattern[bytes]:
    """Damage can make one form pass for another, so the trace of each counts in any file."""
    traces = [recipe.trace for recipe in system.recipes.values()]
    # Any binary file has something like a numbered row, by chance.
    if form is Form.TABLE and form in system.recipes and not is_binary(head):
        traces.append(_NUMBERED_ROW)
    return re.compile(b"|".join(traces), re.IGNORECASE)


def shows(trace: re.Pattern[bytes], data: bytes) -> bool:
    return bool(trace.search(_narrow(data)))


@contextmanager
def searched(trace: re.Pattern[bytes], blocks: Iterator[bytes]) -> Iterator[Iterator[bytes] | None]:
    """The same blocks if they show the trace anywhere, and otherwise None."""
    found = False

    def until_found() -> Iterator[bytes]:
        nonlocal found
        tail = b""
        for block in blocks:
            yield block
            if found := shows(trace, tail + block):
                return
            tail = b"~" + (tail + block)[-_OVERLAP_BYTES:]  # its start is not the start of a line

    with copied(until_found()) as start:
        yield chain(blocks_of(start), blocks) if found else None


def _narrow(data: bytes) -> bytes:
    """Without its zero bytes, the ASCII in UTF-16 or UTF-32 reads as ASCII."""
    return data.replace(b"\0", b"")
