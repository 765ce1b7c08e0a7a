"""Reading pyproject.toml's requirements, and the constraints files that pin them."""

import re
import tomllib
from typing import NamedTuple

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from tests.support import ROOT

PYPROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())
EXTRAS = PYPROJECT["project"]["optional-dependencies"]
FILES = {  # with the extras that each covers
    "constraints.txt": [],
    "constraints-extras.txt": ["cloud", "validators"],
    "constraints-dev.txt": list(EXTRAS),
}


class Pin(NamedTuple):
    version: str
    hashes: frozenset[str]
    line: str  # without its marker


def pins(file, markers=None):
    """Those for this machine, or for one with these `markers`, by name.

    A line may have nothing but a name, a version, a marker and hashes: no URL, path or option.
    """
    found = {}
    for line in (ROOT / file).read_text().replace("\\\n", "").splitlines():
        if line.startswith("#"):
            continue
        form = r"([a-z0-9-]+)==([\w.]+)( ; [\w '.<>=!()]+?)?((?: +--hash=sha256:[0-9a-f]{64})+)"
        match = re.fullmatch(form, line)
        assert match, line
        name, version, marker, hashes = match.groups("")
        if applies(Requirement(name + marker), markers):
            assert name not in found
            found[name] = Pin(version, frozenset(hashes.split()), f"{name}=={version}{hashes}")
    return found


def applies(requirement, markers=None, extra=""):
    return not requirement.marker or requirement.marker.evaluate((markers or {}) | {"extra": extra})


def check_pins_are_what_is_needed(file, requirements_of, markers=None):
    """The file pins all that pyproject.toml leads to, within every bound, and nothing else.

    `requirements_of(name)` gives the Requires-Dist lines of that package's pinned version.
    """
    pinned, seen = pins(file, markers), set()
    declared = [
        *PYPROJECT["build-system"]["requires"],
        *PYPROJECT["dependency-groups"]["build"],
        *PYPROJECT["project"]["dependencies"],
        *(line for extra in FILES[file] for line in EXTRAS[extra]),
    ]
    waiting = [each for each in map(Requirement, declared) if applies(each, markers)]
    while waiting:
        needed = waiting.pop()
        if (name := canonicalize_name(needed.name)) == "bb-mq":
            assert needed.extras <= set(FILES[file])
            continue
        assert name in pinned, f"{file} lacks {needed}: run `make constraints`"
        assert pinned[name].version in needed.specifier, f"{file} contradicts {needed}"
        for extra in {"", *needed.extras}:
            if (name, extra) not in seen:
                seen.add((name, extra))
                further = map(Requirement, requirements_of(name) or [])
                waiting += [each for each in further if applies(each, markers, extra)]
    assert not (spare := pinned.keys() - {name for name, _ in seen}), f"nothing needs {spare}"
