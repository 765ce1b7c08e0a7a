"""The worked example of docs/formats.md. Run this module to rewrite the page's blocks."""

import re
import tempfile
from dataclasses import replace
from hashlib import sha256
from pathlib import Path
from textwrap import wrap

import orjson

from bb_mq import Author
from bb_mq.board.fingerprint import fingerprint
from bb_mq.board.proving.proof import prove
from bb_mq.board.reading.reader import Board
from bb_mq.board.reading.sources import FolderSource
from bb_mq.crypto import merkle
from bb_mq.formats.admission import Admit, RollPin
from bb_mq.formats.item import Entry
from bb_mq.formats.outcome import report
from bb_mq.formats.receipt import receipt_message
from bb_mq.formats.rules import Rules
from tests.board.build import files_of, publish, vote
from tests.support import ROOT, Dealer

PAGE = ROOT / "docs" / "formats.md"
BLOCK = re.compile(r"(<!-- example: ([a-z ]+) -->\n```[a-z]*\n)(.*?)(```\n)", re.DOTALL)


def blocks(folder):
    dealer = Dealer(peers=2, origin="vote.example")
    manifest = dealer.manifest
    items = [vote("A-17", b"yes"), vote("B-02", b"no"), vote("C-33", b"")]
    entries = [Entry.of(item).encode() for item in items]
    publish(dealer, folder, items)
    checkpoint = publish(dealer, folder, [vote("A-17", b"spoiled", "cancel")], final=True)
    board, files = Board.open(manifest, FolderSource(folder)), files_of(folder)
    batch = merkle.Tree(merkle.leaf_hashes(entries))
    preimage = board_id_preimage(manifest)
    assert sha256(preimage).digest() == manifest.board_id
    shown = ["bodies/1/0", "bodies/2/0", "tile/0/000.p/4", "tile/entries/000.p/4"]
    proof = orjson.loads(prove(board, "A-17").encode())
    return {
        "manifest": manifest.encode().decode(),
        "board id": table({"hashed": preimage, "board id": manifest.board_id}),
        "receipt fields": table(
            {
                "entry": entries[1],
                "leaf": batch.leaves[1],
                "path": b"".join(batch.path(1)),
                "batch root": batch.root,
                "signed": receipt_message(manifest, 1, 3, batch.root),
            }
        ),
        "receipt": indented(report(Entry.of(items[1]), dealer.receipts(1, entries)[1])),
        "log": table(
            {f"entry {index}": entry for index, entry in enumerate(board.entries(0, board.size))}
            | {"root": checkpoint.head.root}
        ),
        "checkpoint": checkpoint.note.decode(),
        "times": dealer.times(checkpoint.head, 1_800_000_002, 1_800_000_000).note.decode(),
        "fingerprint": table({"signed": checkpoint.head.group_message(manifest)})
        + f"fingerprint  {fingerprint(manifest, checkpoint.head)}\n",
        "folder": "".join(f"{path:<22}{len(data):>5}\n" for path, data in files.items()),
        "files": table({path: files[path] for path in shown}, 22),
        "proof": indented(proof),
    } | (version_2_blocks(manifest) | handover_blocks(dealer, items, folder / "handed over"))


def version_2_blocks(first):
    voters = {"A-17": Author("ed25519", b"\1" * 32), "B-02": Author("p256", b"\2" * 32)}
    roll = "".join(f"{author.public_key}\t{key}\n" for key, author in voters.items())
    pin = RollPin(sha256(roll.encode()).hexdigest(), len(roll), len(voters))
    kinds = orjson.loads(first.encode())["rules"]["kinds"]
    rules = Rules.build(kinds, "", {"vote": Admit(max_bytes=1000, authors=pin)})
    manifest = replace(first, rules=rules)
    envelopes = {}
    for key, author in voters.items():
        body = author.sign(manifest, vote(key, b"yes")).body
        scheme, head = author.public_key.partition(":")[0], body[: -64 - len(b"yes")]
        message = b"bb-mq/1 author\0" + manifest.board_id + head + sized("vote") + sized(key)
        envelopes[f"{scheme} message"] = message + sha256(b"yes").digest()
        envelopes[f"{scheme} body"] = body
    return {
        "admit": indented(orjson.loads(manifest.encode())["rules"]["admit"]),
        "roll": roll,
        "second board id": table({"board id": manifest.board_id}),
        "envelopes": table(envelopes, 17),
    }


def handover_blocks(dealer, items, folder):
    publish(dealer, folder, items)
    publish(dealer, folder, [], successor=(heir := dealer.successor(1)), open_kinds=["cancel"])
    first, successor = dealer.manifest.fields(), heir.manifest
    changed = {name: x for name, x in successor.fields().items() if x != first.get(name)}
    (receipt,) = heir.receipts(3, [Entry.of(vote("A-17", b"spoiled", "cancel")).encode()])
    values = {
        "successor": successor.board_id,
        "entry 4": successor.takeover.end.encode(),
        "path": b"".join(successor.takeover.path),
        "root": successor.takeover.head.root,
    }
    return {
        "successor": indented(changed),
        "handover": table(values),
        "second receipt": "\n".join(wrap(str(receipt), 77, break_on_hyphens=False)) + "\n",
    }


def sized(text):
    return len(text).to_bytes(2) + text.encode()


def board_id_preimage(manifest):
    """Spelled out as the page has it, for this board's rules."""
    data = b"bb-mq/1 board\0" + sized(manifest.origin) + b"\2\2" + manifest.group_key
    for peer in manifest.peers:
        data += sized(peer.name) + peer.sign_key + peer.share_key + peer.link_key
    kinds = ["audit", "vote", "cancel", "", "file", "", "vote", "audit,vote"]
    return data + sized("") + b"\4" + b"".join(map(sized, kinds))


def table(values, margin=13):
    rows = (
        name.ljust(margin) + ("\n" + " " * margin).join(wrap(value.hex(), 64)) + "\n"
        for name, value in values.items()
    )
    return "".join(rows)


def indented(value):
    return orjson.dumps(value, option=orjson.OPT_INDENT_2 | orjson.OPT_APPEND_NEWLINE).decode()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        fresh = blocks(Path(scratch))
    page = PAGE.read_text("utf-8")
    PAGE.write_text(BLOCK.sub(lambda found: found[1] + fresh[found[2]] + found[4], page), "utf-8")
