"""The tracker that Helios and Belenios show a voter."""

from base64 import b64encode
from hashlib import sha256


def tracker(ballot: bytes) -> str:
    return b64encode(sha256(ballot).digest()).decode().rstrip("=")
