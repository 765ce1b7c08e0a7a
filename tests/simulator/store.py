"""A peer's Redis and its files of bodies, as `bb_mq.store` lays them out. Sizes are scaled down."""

from copy import deepcopy
from dataclasses import dataclass, field

from bb_mq.store.tables import checked, set_fields

_LARGE_COMMIT_BYTES = 8
_MOVE_BATCHES = 2


def is_large(writes):
    return sum(len(bodies) for *_, bodies in writes.bodies) >= _LARGE_COMMIT_BYTES


@dataclass
class Store:
    tables: dict = field(default_factory=dict)
    in_redis: dict = field(default_factory=dict)  # bodies, by period and name
    places: dict = field(default_factory=dict)  # slices of the files, likewise
    files: dict = field(default_factory=dict)  # by period
    damaged: set = field(default_factory=set)  # the periods that the publisher has marked
    was_spoilt: bool = False
    rot: tuple = ()  # a table, and the name and the stored bytes that one of its fields now has

    def append(self, batches, places):
        for period, name, bodies in batches:
            file = self.files.setdefault(period, bytearray())
            places[period, name] = slice(len(file), len(file) + len(bodies))
            file += bodies

    def commit(self, writes, places):
        for period in writes.drops:
            self.tables.pop(period, None)
            self.in_redis = {at: each for at, each in self.in_redis.items() if at[0] != period}
            self.places = {at: each for at, each in self.places.items() if at[0] != period}
        for table, fields in writes.puts.items():
            self.tables.setdefault(table, {}).update(fields)
        self.in_redis |= {(period, name): bodies for period, name, bodies in writes.bodies}
        self.set_places(places)

    def set_places(self, places):
        self.places |= places
        for at in places:
            del self.in_redis[at]

    def due_to_move(self):
        is_due = len(self.in_redis) >= _MOVE_BATCHES
        return [(*at, bodies) for at, bodies in self.in_redis.items()] if is_due else []

    def bodies(self, period, name):
        if (period, name) in self.in_redis:
            return self.in_redis[period, name]
        return bytes(self.files.get(period, b"")[self.places.get((period, name), slice(0))])

    def spoil(self, rng):
        """Each file loses its end, or has a byte changed."""
        self.was_spoilt = True
        for file in filter(None, self.files.values()):
            at = rng.randrange(len(file))
            file[at:] = rng.choice([b"", bytes([file[at] ^ 1]) + file[at + 1 :]])

    def flip_a_bit(self, rng):
        """In a field as the real store keeps it. Only the next load meets that."""
        number = rng.choice(sorted(self.tables))
        *_, name, stored = set_fields(
            number, dict([rng.choice(sorted(self.tables[number].items()))])
        )
        both = bytearray(name + stored)
        both[rng.randrange(len(both))] ^= 1 << rng.randrange(8)
        self.rot = number, bytes(both[: len(name)]), bytes(both[len(name) :])

    def copy(self):
        return deepcopy(self)

    def load(self, rng):
        """A real store gives a table's fields back in no particular order."""
        if self.rot:
            number, name, stored = self.rot
            self.tables.setdefault(number, {}).update([checked(number, name, stored)])
        return {n: dict(rng.sample(list(t.items()), len(t))) for n, t in self.tables.items()}
