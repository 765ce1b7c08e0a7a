"""Type tags. One starts each of our own signed messages, so no type can pose as another."""

from functools import cache


@cache
def tag(name: str) -> bytes:
    """The NUL also sets these apart from checkpoints, which the same Ed25519 keys sign as text."""
    return f"bb-mq/1 {name}\0".encode()


def prefixed(data: bytes) -> bytes:
    return len(data).to_bytes(2) + data
