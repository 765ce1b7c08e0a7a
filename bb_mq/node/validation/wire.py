"""What a peer, a pool and its workers say to each other. A job is known by its item's entry."""

from typing import Annotated

import msgspec
from msgspec import Meta, Struct

from bb_mq.formats.admission import ValidatorPin
from bb_mq.limits import MAX_BODY_BYTES, MAX_PARAMETERS_BYTES, MIB

MAX_MESSAGE_BYTES = max(MAX_BODY_BYTES, MAX_PARAMETERS_BYTES) + MIB
LENGTH_BYTES = 4  # before each message between a pool and a worker


class Hello(Struct, tag=True):
    """The peer keeps asking, and the pool answers each with a `Report`."""

    pins: list[ValidatorPin]
    limit_seconds: int


class Report(Struct, tag=True):
    """A validator that is in none of these lists is still starting."""

    workers: Annotated[int, Meta(ge=1)]
    ready: list[ValidatorPin]
    lacking: list[ValidatorPin]  # their parameters
    faults: list[tuple[ValidatorPin, str]]


class Load(Struct, tag=True):
    pin: ValidatorPin
    parameters: bytes


class Check(Struct, tag=True):
    pin: ValidatorPin
    entry: bytes
    kind: str
    key: str
    payload: bytes


class Done(Struct, tag=True):
    """The answer to a `Check`, and a worker's to a `Load`. With a `failure` there is no verdict."""

    entry: bytes = b""
    reason: str | None = None  # why the item is invalid
    failure: str | None = None
    seconds: float = 0.0


Message = Hello | Report | Load | Check | Done
encode = msgspec.msgpack.Encoder().encode
_decoder: msgspec.msgpack.Decoder[Message] = msgspec.msgpack.Decoder(Message)


def decode(data: bytes | bytearray | memoryview) -> Message | None:
    try:
        return _decoder.decode(data)
    except msgspec.DecodeError, UnicodeError:
        return None


def framed(message: Message) -> bytes:
    data = encode(message)
    return len(data).to_bytes(LENGTH_BYTES) + data
