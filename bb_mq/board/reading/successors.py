"""Following a board from the manifest that a reader trusts to those that have taken over since.

A successor's file is fetched only when a checkpoint calls for it, so most boards cost no request.
"""

from bb_mq.board import layout
from bb_mq.board.reading.hosts import errors_about
from bb_mq.board.reading.sources import Missing, Source
from bb_mq.errors import InputError, Invalid
from bb_mq.formats.chain import later_of
from bb_mq.formats.checkpoint import Checkpoint
from bb_mq.formats.files import decode_text
from bb_mq.formats.manifest import Manifest
from bb_mq.limits import MAX_MANIFEST_BYTES


def successor_files(manifest: Manifest) -> dict[str, Manifest]:
    """The manifests of its chain but the first, by their paths on the board."""
    return {layout.successor_path(m.previous.board_id): m for m in manifest.chain if m.previous}


def read_manifest(source: Source, path: str) -> Manifest:
    """A host's file, not yet trusted. An unsound one is the host's fault, and so is `Invalid`."""
    data = source.read(path, MAX_MANIFEST_BYTES)
    try:
        return Manifest.parse(decode_text(data, "it"), "it")
    except InputError as error:
        raise Invalid(str(error)) from None


def read_successor(manifest: Manifest, source: Source) -> Manifest:
    """The one that took over from the last of `manifest`'s chain."""
    last = manifest.chain[-1]
    with errors_about(source, path := layout.successor_path(last.board_id)):
        shown = read_manifest(source, path)
        if not shown.has_taken_over or len(shown.chain) != len(manifest.chain) + 1:
            raise Invalid("is not the next manifest, with the proof that it has taken over")
        return later_of(manifest, shown)


def read_signed(manifest: Manifest, source: Source, path: str, note: bytes) -> Checkpoint:
    """Verify a checkpoint that `source` has at `path`, with any successors that this takes."""
    while True:
        failure = None
        try:
            with errors_about(source, path):
                checkpoint = Checkpoint.verify(manifest, note)
            if checkpoint.signer.has_taken_over:
                return checkpoint
        except Invalid as error:
            failure = error
        try:
            manifest = read_successor(manifest, source)
        except Missing:
            if failure:
                raise failure from None
            raise
