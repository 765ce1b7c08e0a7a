"""The files that a manifest pins: rolls, and validators' parameters. They precede any period."""

from collections.abc import Iterator
from hashlib import sha256

from bb_mq.board import layout
from bb_mq.board.reading.hosts import errors_about
from bb_mq.board.reading.sources import Source
from bb_mq.errors import Invalid
from bb_mq.formats.admission import Pin
from bb_mq.formats.manifest import Manifest


def pinned_files(manifest: Manifest) -> dict[str, Pin]:
    """Its own and its predecessors', by their paths on the board."""
    return {p: pin for each in (*manifest.chain, manifest) for p, pin in own_pins(each).items()}


def own_pins(manifest: Manifest) -> dict[str, Pin]:
    """A peer has these from the start. It gets its predecessors' with their periods."""
    return {layout.pinned_path(name): pin for name, pin in manifest.rules.pins.items()}


def read_pinned(pin: Pin, source: Source, path: str | None = None) -> Iterator[bytes]:
    """The file in chunks. None of them is verified until the last has been taken."""
    path, whole, size = path or layout.pinned_path(pin.sha256), sha256(), 0
    with errors_about(source, path):
        for chunk in source.stream(path):
            if (size := size + len(chunk)) > pin.size:
                break
            whole.update(chunk)
            yield chunk
        if size != pin.size:
            raise Invalid(f"does not have the {pin.size:,} bytes that the manifest gives it")
        if whole.hexdigest() != pin.sha256:
            raise Invalid("does not match its hash in the manifest")
