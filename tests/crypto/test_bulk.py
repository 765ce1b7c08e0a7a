"""Each way of hashing a list agrees with `hashlib`, with each of this processor's kernels."""

import random
from hashlib import sha256

import pytest
import stringzilla

from bb_mq.crypto import bulk

ALL = stringzilla.__capabilities__


@pytest.fixture(params=range(1, len(ALL) + 1), ids=ALL)
def _kernels(request):
    stringzilla.reset_capabilities(ALL[: request.param])
    yield
    stringzilla.reset_capabilities(ALL)


@pytest.mark.usefixtures("_kernels")
@pytest.mark.parametrize("hasher", [bulk.with_hashlib, bulk.one_by_one, bulk.in_lanes])
def test_every_hasher_gives_sha256(hasher, monkeypatch):
    monkeypatch.setattr(bulk, "fastest_hasher", lambda: hasher)
    rng = random.Random(0)
    ballots = [rng.randbytes(rng.randrange(50_000, 80_000)) for _ in range(18)]
    for count in [*range(35), 1000]:
        left, right = ([rng.randbytes(rng.randrange(n)) for _ in range(count)] for n in (70, 300))
        joined = [a + b for a, b in zip(left, right, strict=True)]
        assert bulk.hash_rows(left, right) == [sha256(each).digest() for each in joined]
        for bodies in (joined, [*joined, rng.randbytes(70_000)], ballots[:count]):
            assert bulk.hash_bodies(bodies) == [sha256(each).digest() for each in bodies]


def test_bodies_of_very_different_lengths_are_kept_out_of_the_lanes(monkeypatch):
    monkeypatch.setattr(bulk, "in_lanes", lambda _: "lanes")
    monkeypatch.setattr(bulk, "fastest_hasher", lambda: bulk.in_lanes)
    assert bulk.hash_bodies([bytes(1000)] * 16) == "lanes"
    assert bulk.hash_bodies([b""] * 15 + [bytes(1000)]) != "lanes"


@pytest.mark.parametrize(
    ("has", "use_lanes"), [(("haswell",), True), (("goldmont", "haswell"), False), ((), False)]
)
def test_large_ballots_use_the_lanes_where_there_are_no_sha_instructions(
    has, use_lanes, monkeypatch
):
    monkeypatch.setattr(stringzilla, "__capabilities__", ("serial", *has))
    monkeypatch.setattr(bulk, "fastest_hasher", lambda: lambda _: "lanes")
    assert (bulk.hash_bodies([bytes(50_000), bytes(80_000)] * 8) == "lanes") == use_lanes
    assert bulk.hash_bodies([b""] * 15 + [bytes(80_000)]) != "lanes"


def test_a_kernel_that_hashes_wrongly_is_not_used(monkeypatch):
    assert bulk.fastest_hasher.__wrapped__() is not bulk.with_hashlib
    for name in ("one_by_one", "in_lanes"):
        monkeypatch.setattr(
            bulk, name, lambda columns: [*bulk.with_hashlib(columns)[:-1], bytes(32)]
        )
    assert bulk.fastest_hasher.__wrapped__() is bulk.with_hashlib
