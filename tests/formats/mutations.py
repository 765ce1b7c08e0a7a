"""Inputs for decoders: what a bad disk, a careless editor or a liar makes of a valid file."""

import json

from hypothesis import strategies as st

_ODD = [b"\0", b"\n", b"\r", b"\xff", b'"', b"\\ud800", b"\x1b", b"=", b"-", b"9" * 30, b"[", b"{"]
_EDITS = st.lists(
    st.tuples(
        st.randoms(use_true_random=True),
        st.sampled_from([0, 1, 1, 2, 32, 100_000]),
        st.binary(max_size=4) | st.sampled_from(_ODD) | st.sampled_from([b"a", b"A", b"0", b"1"]),
    ),
    min_size=1,
    max_size=3,
)
_ODD_VALUES = [None, True, 0, -1, 2, 1.5, 2**63, 10**30, "", "x", "00", "\x1b[2J", [], [[]], {}]


def mutations(valid):
    """`valid`, with up to three runs of bytes inserted, replaced or cut out."""

    def apply(edits):
        data = valid
        for rng, removed, inserted in edits:
            at = rng.randint(0, len(data))
            data = data[:at] + inserted + data[at + removed :]
        return data

    return _EDITS.map(apply)


def json_variants(valid):
    """Every document that has one value of `valid` left out, or replaced by an odd one."""

    def variants(value):
        yield from _ODD_VALUES
        if isinstance(value, dict):
            for name, inner in value.items():
                yield {other: each for other, each in value.items() if other != name}
                yield from (value | {name: changed} for changed in variants(inner))
        elif isinstance(value, list):
            for at, inner in enumerate(value):
                yield value[:at] + value[at + 1 :]
                yield from ([*value[:at], changed, *value[at + 1 :]] for changed in variants(inner))

    return map(json.dumps, variants(json.loads(valid)))
