"""The page's notation, and the one error that every check raises."""

import base64
import re
import struct
from contextlib import contextmanager
from hashlib import sha256


class Invalid(Exception):
    pass


def require(condition, reason):
    if not condition:
        raise Invalid(reason)


@contextmanager
def reading(what):
    """Input that cannot be parsed is invalid too."""
    try:
        yield
    except (ValueError, LookupError, TypeError, AttributeError, struct.error, re.error) as error:
        raise Invalid(f"malformed {what}: {error!r}") from error


def digest(*parts):
    return sha256(b"".join(parts)).digest()


def sized(data):
    return struct.pack(">H", len(data)) + data


def tag(name):
    return f"bb-mq/1 {name}\0".encode()


def from_base64(text):
    data = base64.b64decode(text)
    require(base64.b64encode(data).decode() == text, "base64 is not canonical")
    return data


def from_base64url(text):
    data = base64.urlsafe_b64decode(text + "=" * (-len(text) % 4))
    require(base64.urlsafe_b64encode(data).decode().rstrip("=") == text, "base64 is not canonical")
    return data


def from_hex(text, length):
    require(re.fullmatch("[0-9a-fA-F]*", text) and len(text) == 2 * length, "bad hexadecimal")
    return bytes.fromhex(text)


def integer(value):
    require(type(value) is int, f"{value!r} is not an integer")
    return value


def chunks(sequence, width):
    return [sequence[at : at + width] for at in range(0, len(sequence), width)]
