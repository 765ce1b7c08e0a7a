"""Generated items. Each is a function of its number, so a run need not keep them to check them."""

import random
from hashlib import blake2s

from bb_mq.formats.item import Item

MIN_BODY_BYTES = 16
_NOISE_OFFSETS = 1 << 20


class Workload:
    """An endless series of items with keys in random order and distinct, incompressible bodies.

    Two workloads share no key unless they share a seed. If `clash_every` is n (at least 2), each
    nth item takes the key of a random earlier one.
    """

    def __init__(
        self, seed: int, *, body_bytes: int = 1024, kind: str = "vote", clash_every: int = 0
    ) -> None:
        rng = random.Random(seed)
        self.body_bytes = body_bytes
        self._kind = kind
        self._clash_every = clash_every
        self._salt = rng.randbytes(16)
        self._noise = rng.randbytes(_NOISE_OFFSETS + body_bytes)

    def item(self, number: int) -> Item:
        name = self._name(number)
        draw = int.from_bytes(name[:8])
        start = draw % _NOISE_OFFSETS
        body = name + self._noise[start : start + self.body_bytes - MIN_BODY_BYTES]
        if self.clashes(number):
            earlier = draw % number
            name = self._name(earlier - 1 if self.clashes(earlier) else earlier)
        return Item(kind=self._kind, key="bench-" + name[:12].hex(), body=body)

    def clashes(self, number: int) -> bool:
        return self._clash_every > 0 and (number + 1) % self._clash_every == 0

    def _name(self, number: int) -> bytes:
        return blake2s(self._salt + number.to_bytes(8), digest_size=MIN_BODY_BYTES).digest()
