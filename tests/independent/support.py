"""The page's example, and small helpers for the verifier's tests."""

import json
import re
from base64 import b64encode, urlsafe_b64encode
from contextlib import contextmanager
from unittest.mock import patch

import pytest
from click.testing import CliRunner

from bb_mq.cli import main
from bb_mq.crypto import bls
from tests.independent import verifier as v
from tests.independent.verifier.crypto import leaf, merkle_root, split
from tests.support import ROOT

PAGE = (ROOT / "docs" / "formats.md").read_text(encoding="utf-8")


def refused(reason):
    return pytest.raises(v.Invalid, match=reason)


@contextmanager
def quick_pairings():
    """Lend the verifier bb-mq's BLS, which is far faster, for tests that are about other things."""
    with (
        patch.object(v.checkpoint, "threshold_signed", bls.verify),
        patch.object(v.receipt, "threshold_signed", bls.verify),
    ):
        yield


def flip(data, at):
    changed = bytearray(data)
    changed[at] ^= 1
    return bytes(changed)


def changed(text, changes):
    """JSON with new values at these dotted paths. A change to `...` removes the member."""
    fields = json.loads(text)
    for path, value in changes.items():
        *parents, last = (int(step) if step.isdigit() else step for step in path.split("."))
        member = fields
        for step in parents:
            member = member[step]
        member[last] = value
        if value is ...:
            del member[last]
    return json.dumps(fields)


def b64(data):
    return b64encode(data).decode()


def b64url(data):
    return urlsafe_b64encode(data).decode().rstrip("=")


def receipt_text(version, fields):
    return f"bbr{version}.{b64url(fields)}"


def run_on(board, manifest_file, *words):
    """One of bb-mq's commands for readers, in this process."""
    where = ["--manifest", str(manifest_file), "--board", str(board)]
    return CliRunner().invoke(main, [*words, *where], catch_exceptions=False)


def proof_showing(indexes, log, note, key):
    """A proof whose hashes are right, whichever entries it shows."""

    def hashes(start, stop):
        if not any(start <= index < stop for index in indexes):
            return [b64(merkle_root([leaf(entry) for entry in log[start:stop]]))]
        if stop - start == 1:
            return []
        middle = start + split(stop - start)
        return hashes(start, middle) + hashes(middle, stop)

    entries = [{"index": index, "entry": b64(log[index])} for index in sorted(indexes)]
    proof = {"version": 1, "key": key, "checkpoint": note, "entries": entries}
    return json.dumps(proof | {"hashes": hashes(0, len(log))})


def write(folder, files):
    for name, data in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(data)


def example(name):
    return re.search(rf"<!-- example: {name} -->\n```\w*\n(.*?)```", PAGE, re.DOTALL)[1]


def example_values(name):
    """A block of labelled values, each of which may go on over indented lines."""
    lines = re.sub(r"\n +", "", example(name)).splitlines()
    return dict(re.split(" {2,}", line) for line in lines)
