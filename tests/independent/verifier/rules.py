"""The manifest's `rules.admit`."""

import re
import struct
from collections import namedtuple

from .entries import MAX_BODY
from .notation import integer, require, sized

Admit = namedtuple("Admit", "max_bytes authors counts after validator", defaults=[None] * 5)
Pin = namedtuple("Pin", "sha256 size count", defaults=[None])
Validator = namedtuple("Validator", "name version parameters")


def read_admit(fields, clashes):
    require(fields.keys() <= clashes.keys(), "admission rules of an unknown kind")
    admit = {kind: read_rule(each) for kind, each in fields.items()}
    for kind, rule in admit.items():
        if rule.counts:
            require(rule.authors and kind not in clashes[kind], "counts does not suit its kind")
        chain = [kind]
        while (earlier := admit.get(chain[-1], Admit()).after) is not None:
            require(earlier in clashes, "after an unknown kind")
            require(earlier not in chain, "after leads round in a cycle")
            require(earlier not in clashes[kind], "after leads to a clash")
            chain.append(earlier)
    return admit


def read_rule(fields):
    require(fields.keys() <= set(Admit._fields), "unknown rule")
    rule = Admit(**fields)
    require(rule != Admit(), "no rule")
    require(rule.counts in (None, "latest"), "unknown way to count")
    if rule.max_bytes is not None:
        require(0 <= integer(rule.max_bytes) <= MAX_BODY, "bad max_bytes")
    if rule.authors is not None:
        roll = read_pin(rule.authors, "sha256", "size", "count")
        require(all(1 <= integer(x) <= 2**36 for x in roll[1:]), "bad size or count of a roll")
        rule = rule._replace(authors=roll)
    if rule.validator is not None:
        name, version, parameters = members(rule.validator, *Validator._fields)
        for word in (name, version):
            require(re.fullmatch("[A-Za-z0-9][A-Za-z0-9._-]{0,63}", word), "bad validator")
        pin = read_pin(parameters, "sha256", "size")
        require(0 <= integer(pin.size) <= MAX_BODY, "bad size of parameters")
        rule = rule._replace(validator=Validator(name, version, pin))
    return rule


def read_pin(fields, *names):
    pin = Pin(*members(fields, *names))
    require(re.fullmatch("[0-9a-f]{64}", pin.sha256), "bad sha256")
    return pin


def members(fields, *names):
    require(fields.keys() == set(names), "missing or unknown member")
    return [fields[name] for name in names]


def encode_admit(admit):
    """Its part of the board id."""
    parts = []
    for kind, (max_bytes, authors, counts, after, validator) in sorted(admit.items()):
        parts += [kind.encode(), b"" if max_bytes is None else struct.pack(">I", max_bytes)]
        parts += [encode_pin(authors) if authors else b""]
        parts += [(counts or "").encode(), (after or "").encode()]
        parts += [encode_validator(*validator) if validator else b""]
    return bytes([len(admit)]) + b"".join(map(sized, parts))


def encode_validator(name, version, parameters):
    return sized(name.encode()) + sized(version.encode()) + encode_pin(parameters)


def encode_pin(pin):
    count = b"" if pin.count is None else struct.pack(">Q", pin.count)
    return bytes.fromhex(pin.sha256) + struct.pack(">Q", pin.size) + count
