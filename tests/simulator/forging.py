"""Forging any field of any message. It follows the declared types, so it knows no message by name.

A forger holds the keys of the faulty parties and no others. An honest signature gets into a
forgery only as it was overheard, and so is void wherever what it covers has been changed.
"""

from collections import defaultdict
from contextlib import suppress
from functools import cache
from typing import get_args

from msgspec import inspect as types
from msgspec.structs import replace

from bb_mq.errors import Invalid
from bb_mq.protocol.wire import messages as m
from tests.simulator.reading import body_of, signed_in

STATEMENTS = get_args(m.Statement)
_PADDED_BYTES = 512
_PADDED_ENTRIES = 64
_RECENT = 6


class Overheard:
    """All that has been sent to anybody, by type. Statements are also kept by their own type."""

    def __init__(self):
        self.messages = defaultdict(list)
        self.statements = defaultdict(list)
        self.posts = []  # each with its sender

    def add(self, source, message):
        self.messages[type(message)].append(message)
        if type(message) in (m.Post, m.PostAfter):
            self.posts.append((source, message))
        elif type(message) is not m.Heartbeat:  # which only repeats statements
            for signed in signed_in(message):
                if body := body_of(signed):
                    self.statements[type(body)].append(signed)


class Forger:
    def __init__(self, world):
        self._world, self._rng, self._heard = world, world.rng, world.network.overheard
        self._liars = [host for host in world.hosts if host.lies]

    def forge(self, message):
        """The message with something changed in it, at any depth."""
        forged = self._change(message, _type_of(type(message)), "")
        return self.forge(forged) if self._rng.random() < 0.25 else forged

    def invent(self, kind):
        """A message or statement of this type, pieced together from what has been overheard."""
        return self._make(_type_of(kind), "")

    def replay(self, kind):
        """An overheard message or signed statement of this type, from any period and view."""
        heard = self._heard.statements if kind in STATEMENTS else self._heard.messages
        return self._pick(heard[kind]) if heard[kind] else None

    def quorum(self, kind, model=None):
        """The best imitation of t statements like `model`, or like one that was overheard.

        The liars add theirs. If that leaves too few, signers are repeated, or statements of other
        periods and views make up the number.
        """
        rng, t, heard = self._rng, self._world.t, self._heard.statements[kind]
        model = model or (body_of(self._pick(heard)) if heard else self.invent(kind))
        alike = [signed for signed in heard if _slot(body_of(signed)) == _slot(model)]
        equal = [signed for signed in alike if body_of(signed) == model]
        own = [liar.sign(model) for liar in self._liars]
        chosen = _one_each(own + equal + alike)[:t]
        if rng.random() < 0.3:
            chosen = _one_each(chosen + rng.sample(heard, len(heard)))[:t]
        if chosen and rng.random() < 0.8:
            chosen += rng.choices(chosen, k=t - len(chosen))
        return tuple(rng.sample(chosen, len(chosen)))

    # Changing a value

    def _change(self, value, kind, name):
        rng = self._rng
        match kind:
            case types.UnionType():
                fitting = [each for each in kind.types if _is_a(value, each)]
                if value is None or rng.random() < 0.3:
                    return self._make(kind, name)
                return self._change(value, fitting[0], name)
            case types.StructType(cls=m.Signed):
                return self._change_signed(value, kind)
            case types.StructType() if kind.fields:
                return self._change_field(value, rng.choice(kind.fields))
            case types.TupleType():
                at = rng.randrange(len(value))
                return _with(value, at, self._change(value[at], kind.item_types[at], name))
            case types.VarTupleType() if value and rng.random() < 0.7:
                return self._change_list(value, kind, name)
            case types.BytesType() | types.StrType() if value and rng.random() < 0.5:
                return self._change_string(value, kind)
            case types.IntType() if rng.random() < 0.6:
                return _within(kind, value + rng.choice([-2, -1, -1, 1, 1, 2]))
            case types.BoolType():
                return not value
        return self._make(kind, name)

    def _change_field(self, value, field):
        changed = self._change(getattr(value, field.name), field.type, field.name)
        return replace(value, **{field.name: changed})

    def _change_signed(self, signed, kind):
        rng, body = self._rng, body_of(signed)
        how = rng.random()
        if body is None or how < 0.15:
            return self._change_field(signed, rng.choice(kind.fields))
        if how < 0.3:
            return self.replay(type(body)) or signed
        if how < 0.85:
            body = self._change(body, _type_of(type(body)), "")
        if how < 0.45 or not self._liars:
            return replace(signed, payload=m.encode(body))  # under a signature that is now void
        signer = self._world.hosts[signed.signer % self._world.n]
        return (signer if signer.lies else rng.choice(self._liars)).sign(body)

    def _change_list(self, value, kind, name):
        rng = self._rng
        at, most = rng.randrange(len(value)), min(kind.max_length or 16, _PADDED_ENTRIES)
        match rng.randrange(8):
            case 0:
                return value[:at] + value[at + 1 :]
            case 1:
                return _with(value, at, rng.choice(value))
            case 2:
                return (value * most)[:most]
            case 3:
                return (*value, self._make(kind.item_type, name))[-most:]
            case 4:
                return value[::-1]
            case 5 | 6 if type(value[at]) is m.Signed and (body := body_of(value[at])):
                return self.quorum(type(body), self.forge(body))
        return _with(value, at, self._change(value[at], kind.item_type, name))

    def _change_string(self, value, kind):
        rng = self._rng
        most = min(kind.max_length or len(value) + 4, _PADDED_BYTES)
        if isinstance(value, str):
            return rng.choice([value[:-1], value.ljust(most, "\x1b")])
        at = rng.randrange(len(value))
        flipped = value[:at] + bytes([value[at] ^ 1 << rng.randrange(8)]) + value[at + 1 :]
        if kind.min_length:
            return flipped
        padded = value.ljust(most, rng.choice([b"\0", b"\xff"]))
        return rng.choice([flipped, flipped, padded, padded, value[:at]])

    # Making a value

    def _make(self, kind, name):
        rng = self._rng
        if rng.random() < 0.6 and (borrowed := self._borrow(kind, name)):
            return borrowed
        match kind:
            case types.UnionType():
                return self._make(rng.choice(kind.types), name)
            case types.StructType(cls=m.Signed):
                return self._make_signed(rng.choice(STATEMENTS))
            case types.StructType():
                return kind.cls(*(self._make(field.type, field.name) for field in kind.fields))
            case types.TupleType():
                return tuple(self._make(each, name) for each in kind.item_types)
            case types.VarTupleType():
                return self._make_list(kind, name)
            case types.BytesType(min_length=32):
                batches = list(self._world.oracle.batches)
                return self._pick(batches) if batches and rng.random() < 0.8 else rng.randbytes(32)
            case types.BytesType():
                size = min(kind.max_length or _PADDED_BYTES, _PADDED_BYTES)
                return rng.choice([b"", b"\1", b"\3", rng.randbytes(1), b"\xff" * size])
            case types.StrType():
                return rng.choice(["", "\0", *self._world.manifest.rules.kinds])
            case types.IntType():
                period = self._world.open_period()
                return _within(kind, rng.choice([0, 1, 2, period - 1, period, period, 2**63]))
            case types.BoolType():
                return rng.random() < 0.5
            case types.NoneType():
                return None
        raise NotImplementedError(f"teach the forger to make a {kind}")

    def _make_signed(self, kind):
        rng = self._rng
        if rng.random() < 0.5 and (heard := self.replay(kind)):
            return heard
        if self._liars:
            return rng.choice(self._liars).sign(self.invent(kind))
        return m.Signed(0, 0, m.encode(self.invent(kind)), b"")

    def _make_list(self, kind, name):
        rng = self._rng
        if getattr(kind.item_type, "cls", None) is m.Signed and rng.random() < 0.6:
            like = self._borrow(kind, name)
            body = body_of(like[0]) if like else None
            return self.quorum(type(body) if body else rng.choice(STATEMENTS))
        count = max(kind.min_length or 0, rng.choice([0, 0, 1, 1, 2]))
        return tuple(self._make(kind.item_type, name) for _ in range(count))

    def _borrow(self, kind, name):
        """What some overheard message or statement had in a field of this name and type."""
        heard = self._heard
        if isinstance(kind, types.StructType) and name and heard.messages[kind.cls]:
            return self._pick(heard.messages[kind.cls])
        donors = [
            cls
            for cls, field in _fields_named(name)
            if (heard.messages[cls] or heard.statements[cls]) and field.type == kind
        ]
        if not donors:
            return None
        donor = self.replay(cls := self._rng.choice(donors))
        return getattr(body_of(donor) if cls in STATEMENTS else donor, name)

    def _pick(self, heard):
        """As often one of the latest as one of any age."""
        return self._rng.choice(heard[-_RECENT:] if self._rng.random() < 0.5 else heard)


def as_received(message):
    """The message, or None if the receiver's decoder would drop it."""
    with suppress(Invalid):
        return m.decode_message(m.encode(message))


_type_of = cache(types.type_info)


@cache
def _fields_named(name):
    kinds = (*get_args(m.Message), *STATEMENTS)
    return [(cls, field) for cls in kinds for field in _type_of(cls).fields if field.name == name]


def _is_a(value, kind):
    if isinstance(kind, types.StructType):
        return type(value) is kind.cls
    return not isinstance(kind, types.NoneType)


def _within(kind, number):
    highest = kind.lt - 1 if kind.lt else kind.le or 2**63 - 1
    return max(kind.ge or 0, min(number, highest))


def _with(values, at, value):
    return (*values[:at], value, *values[at + 1 :])


def _slot(body):
    return getattr(body, "period", None), getattr(body, "view", None)


def _one_each(statements):
    """The first statement of each signer."""
    first = {}
    for signed in statements:
        first.setdefault(signed.signer, signed)
    return list(first.values())
