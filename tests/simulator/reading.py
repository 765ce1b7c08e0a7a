"""Looking inside messages: for the oracle, for the adversary, and for a person with a trace."""

from contextlib import suppress
from functools import lru_cache

from msgspec.structs import astuple

from bb_mq.errors import Invalid
from bb_mq.formats.item import Entry
from bb_mq.protocol.wire import masks
from bb_mq.protocol.wire import messages as m


@lru_cache(maxsize=4096)
def _decode(payload):
    with suppress(Invalid):
        return m.decode_statement(payload)


def body_of(signed):
    """None if a forger has left no statement there."""
    return _decode(signed.payload)


def signed_in(message):
    """The statements that a message carries at its top level."""
    kind = type(message)
    if kind is m.Heartbeat:
        return message.statements + message.decision
    if kind is m.Signed:
        return (message,)
    if kind is m.Shared:
        return (message.share,)
    if kind is m.Verdict and message.endorsement:
        return (message.endorsement,)
    return message.endorsements if kind is m.Endorsements else ()


def statements_in(message):
    return map(body_of, signed_in(message))


def parts_of(value, kind):
    """Everything of this type in a message, at any depth, also inside its statements."""
    if type(value) is kind:
        yield value
    if type(value) is m.Signed:
        yield from parts_of(body_of(value), kind)
    elif isinstance(value, m.Fields | tuple):
        for each in value if isinstance(value, tuple) else astuple(value):
            yield from parts_of(each, kind)


def name_entry(entry):
    key, kind, body_sha256 = Entry.parse(entry)
    return f"{kind} {key}/{body_sha256[:2].hex()}"


def describe(value):
    """One short line. Hashes are cut to six digits, and what is empty is left out."""
    match value:
        case m.Signed():
            return f"{describe(body_of(value))}@{value.signer}"
        case m.Fields():
            fields = ((name, getattr(value, name)) for name in value.__struct_fields__)
            shown = [_field(name, each) for name, each in fields if _is_worth_showing(name, each)]
            return f"{type(value).__name__}({' '.join(shown)})"
        case (bytes() as name, bytes() as mask):
            return f"{describe(name)}{list(masks.positions(masks.unpack(mask)))}"
        case tuple():
            return f"[{', '.join(map(describe, value))}]"
        case bytes():
            return value[:3].hex()
    return str(value)


def _is_worth_showing(name, value):
    noise = ("signature", "stamps", "seal", "nonce", "salt", "lengths", "bodies", "operator")
    return name not in noise and value is not False and value not in (None, b"", ())


def _field(name, value):
    if name == "labels":
        return repr(value.decode(errors="replace").replace("\0", " ").replace("\n", ", "))
    if name == "checkpoint":
        return "board=" + b"".join(value.split(b"\n")[1:2]).decode(errors="replace")
    return f"{name}={describe(value)}"
