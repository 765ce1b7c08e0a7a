"""Boards for tests, written by the real writer and signed by a `Dealer`, with no fleet."""

import os

from bb_mq.board import layout
from bb_mq.board.writing.times import keep_first_times, keep_newest_times
from bb_mq.board.writing.writer import HandTo, Writer
from bb_mq.crypto import merkle
from bb_mq.formats.checkpoint import Head
from bb_mq.formats.item import Entry, Item, PeriodEnd


def publish(dealer, folder, items, final=False, at=None, successor=None, open_kinds=None):
    """Append one period with those of `items` that are new, and return its checkpoint.

    With `at`, all the peers sign that Unix time for it. With `successor`, another dealer, the
    period hands the board over, and that dealer's manifest then has the proof.
    """
    bodies = {Entry.of(item).encode(): item.body for item in items}
    with Writer(dealer.manifest, folder) as writer:
        entries = sorted(bodies)
        entries = [e for e, new in zip(entries, writer.unpublished(entries), strict=True) if new]
        rules, chunks = dealer.manifest.rules, [map(bodies.get, entries)]
        hand_to = successor and HandTo(successor.manifest, rules.mask_of(open_kinds or rules.kinds))
        head = writer.stage(writer.period + 1, entries, chunks, final, hand_to)
        checkpoint = dealer.checkpoint(head)
        writer.install(checkpoint)
        if successor:
            successor.manifest = writer.manifest
        if at is not None:
            keep_first_times(folder, writer.period, vouch(dealer, folder, head, at))
            if successor:
                vouch(successor, folder, head, at)
    return checkpoint


def vouch(dealer, folder, head, at):
    """Have all the peers say that this head is still the newest at that Unix time."""
    keep_newest_times(folder, times := dealer.times(head, *[at] * len(dealer.keys)))
    return times


def vote(key, body=None, kind="vote"):
    return Item(kind=kind, key=key, body=f"{kind} of {key}".encode() if body is None else body)


def votes(count, prefix="K"):
    return [vote(f"{prefix}-{number:05}") for number in range(count)]


def files_of(folder):
    """Every file under `folder`, private ones too, by its path."""
    files = {}
    for parent, _, names in os.walk(folder):
        for name in names:
            with open(f"{parent}/{name}", "rb", buffering=0) as file:
                files[file.name.removeprefix(f"{folder}/")] = file.read()
    return dict(sorted(files.items()))


def sign_anything(dealer, folder, log):
    """Write and sign `log`, a list of periods' entries, as dishonest peers could.

    Each item's body is empty. This shares only the files' names with the real writer.
    """
    entries = []

    def write(path, data):
        (folder / path).parent.mkdir(parents=True, exist_ok=True)
        (folder / path).write_bytes(data)

    write("manifest.json", dealer.manifest.encode())
    for period, new in enumerate(log, 1):
        entries += new
        for number, start in enumerate(range(0, len(new) - 1, 1024)):
            write(f"bodies/{period}/{number}", bytes(4 * min(1024, len(new) - 1 - start)))
        hashes, level = merkle.leaf_hashes(entries), 0
        checkpoint = dealer.checkpoint(Head(len(entries), merkle.root(hashes)))
        for number, some in enumerate(_cut(entries)):
            bundle = b"".join(len(entry).to_bytes(2) + entry for entry in some)
            write(layout.bundle_path(number, len(some)), bundle)
        while hashes:
            for number, some in enumerate(_cut(hashes)):
                write(layout.tile_path(level, number, len(some)), b"".join(some))
            hashes, level = (
                [merkle.root(some) for some in _cut(hashes) if len(some) == 256],
                level + 1,
            )
        write(f"checkpoints/{period}", checkpoint.note)
        write("checkpoint", checkpoint.note)


def chained(dealer, *periods):
    """Those lists of item entries, each followed by its right period entry."""
    log, first = [], 0
    for number, entries in enumerate(periods, 1):
        log.append([*entries, PeriodEnd(number, first, dealer.manifest.board_id).encode()])
        first += len(entries) + 1
    return log


def entry(key, kind="vote"):
    """That of an item with an empty body."""
    return Entry.of(vote(key, b"", kind)).encode()


def _cut(values):
    return [values[at : at + 256] for at in range(0, len(values), 256)]
