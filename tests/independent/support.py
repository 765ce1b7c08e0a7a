"""The page's example, and small helpers for the verifier's tests."""

import re

import pytest

from tests.independent import verifier as v
from tests.support import ROOT

PAGE = (ROOT / "docs" / "formats.md").read_text(encoding="utf-8")


def refused(reason):
    return pytest.raises(v.Invalid, match=reason)


def flip(data, at):
    changed = bytearray(data)
    changed[at] ^= 1
    return bytes(changed)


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
