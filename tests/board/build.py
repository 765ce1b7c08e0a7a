"""Boards for tests, written by the real writer and signed by a `Dealer`, with no fleet."""

from bb_mq.board.writer import Writer
from bb_mq.formats.item import Entry, Item


def publish(dealer, folder, items, final=False):
    """Append one period with those of `items` that are new, and return its checkpoint."""
    bodies = {Entry.of(item).encode(): item.body for item in items}
    with Writer(dealer.manifest, folder) as writer:
        entries = sorted(bodies)
        entries = [e for e, new in zip(entries, writer.unpublished(entries), strict=True) if new]
        head = writer.stage(writer.period + 1, entries, map(bodies.get, entries), final)
        checkpoint = dealer.checkpoint(head)
        writer.install(checkpoint)
    return checkpoint


def vote(key, body=None, kind="vote"):
    return Item(kind=kind, key=key, body=f"{kind} of {key}".encode() if body is None else body)


def votes(count, prefix="K"):
    return [vote(f"{prefix}-{number:05}") for number in range(count)]


def files_of(folder):
    """Every file under `folder`, private ones too, by its path."""
    paths = sorted(path for path in folder.rglob("*") if path.is_file())
    return {str(path.relative_to(folder)): path.read_bytes() for path in paths}
