"""The independent verifier against the page's example, a real fleet, and dishonest signers."""

import ast
import json
import re
import shutil
import struct
import sys
import time
from hashlib import sha256
from pathlib import Path
from types import SimpleNamespace

import pytest
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from py_ecc import optimized_bls12_381 as curve
from py_ecc.bls.g2_primitives import G1_to_pubkey, G2_to_signature
from py_ecc.bls.hash_to_curve import hash_to_G1

from tests.fleets import running_fleet
from tests.independent import verifier as v
from tests.independent.support import (
    b64,
    changed,
    example,
    example_values,
    flip,
    proof_showing,
    receipt_text,
    refused,
    write,
)
from tests.independent.verifier.board import check_tiles, read_bodies, read_entries, tile_name
from tests.independent.verifier.crypto import DST, leaf, merkle_root
from tests.independent.verifier.entries import check_log, parse_period
from tests.independent.verifier.manifest import key_id
from tests.independent.verifier.notation import chunks, from_base64, from_base64url, sized, tag
from tests.support import wait_until

FOREIGN_KEY = "Zoë/投票-7"
ABSENT_KEY = "B-100x"


def test_the_verifier_imports_nothing_of_the_product():
    imported = set()
    source = b"".join(path.read_bytes() for path in Path(v.__file__).parent.rglob("*.py"))
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            imported |= {alias.name.split(".")[0] for alias in node.names}
        elif isinstance(node, ast.ImportFrom) and node.level != 1:
            imported.add(".." if node.level else node.module.split(".")[0])
    assert imported - sys.stdlib_module_names == {"cryptography", "py_ecc"}
    assert not imported & {"importlib", "runpy", "subprocess"}


# The worked example


def example_log():
    return [bytes.fromhex(x) for label, x in example_values("log").items() if label != "root"]


@pytest.fixture(scope="module")
def manifest():
    return v.Chain(example("manifest"))


def test_example_board_id(manifest):
    assert manifest.own.board_id.hex() == example_values("board id")["board id"]


def test_example_receipt(manifest):
    expected = (("B-02", "vote", sha256(b"no").digest()), 1)
    assert v.verify_receipt_line(manifest, example("receipt")) == expected
    wrapped = "\n ".join(chunks(json.loads(example("receipt"))["receipt"], 40))
    assert v.verify_receipt(manifest, wrapped) == expected


def test_example_checkpoint_and_fingerprint(manifest):
    checkpoint = v.verify_checkpoint(manifest, example("checkpoint").encode())
    assert (checkpoint.size, checkpoint.root.hex()) == (6, example_values("log")["root"])
    printed = example_values("fingerprint")["fingerprint"]
    assert v.fingerprint(manifest, checkpoint) == printed
    typed = printed.lower().replace("-", " ").replace("1", "l").replace("0", "o")
    v.verify_fingerprint(manifest, checkpoint, typed)
    for wrong in (printed[:-1], printed[::-1]):
        with refused("wrong fingerprint"):
            v.verify_fingerprint(manifest, checkpoint, wrong)


def test_example_log_and_files(manifest, tmp_path):
    write(tmp_path, {name: bytes.fromhex(x) for name, x in example_values("files").items()})
    log = example_log()
    assert merkle_root([leaf(entry) for entry in log]).hex() == example_values("log")["root"]
    assert read_entries(tmp_path, 4) == log[:4]
    check_tiles(tmp_path, log, [4])
    periods = check_log(manifest, log)
    bodies = [list(read_bodies(tmp_path, period.number, items)) for period, items in periods]
    assert bodies == [[b"yes", b"no", b""], [b"spoiled"]]
    assert tile_name(0, 1234067, 256) == "tile/0/x001/x234/067"


def test_example_proof(manifest):
    found = v.verify_proof(manifest, example("proof"), "A-17")
    assert [(item.kind, period) for item, period in found] == [("vote", 1), ("cancel", 2)]


def vkey(key, name="vote.example/peer1"):
    return f"{name}+{key_id(name, bytes([1]) + key).hex()}+{b64(bytes([1]) + key)}"


def example_manifest_with(path, value):
    return v.Chain(changed(example("manifest"), {path: value}))


@pytest.mark.parametrize(
    ("path", "value", "reason"),
    [
        ("version", 3, "version 3"),
        ("origin", "vote example", "bad origin"),
        ("threshold", 1, "bad threshold"),
        ("threshold", 3, "bad threshold"),
        ("group_key", "c0" + "00" * 95, "subgroup"),
        ("peers", [], "number of peers"),
        ("peers", json.loads(example("manifest"))["peers"][:1] * 2, "shared name"),
        ("peers.0.name", "peer3", "key name"),
        ("peers.0.vkey", re.sub(r"\+\w{8}\+", "+00000000+", vkey(bytes(32))), "key id"),
        ("peers.0.vkey", vkey(b"\1" + bytes(31)), "weak"),  # The identity.
        ("peers.0.vkey", vkey(bytes(32)), "weak"),  # A point of order 4.
        ("peers.0.link_key", "00", "hexadecimal"),
        ("rules.kinds", {}, "bad kinds"),
        ("rules.kinds.vote", ["poll"], "list of clashes"),
        ("rules.key_pattern", "(", "malformed"),
        ("rules.key_pattern", "a" * 1025, "too long"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_altered_manifest(path, value, reason):
    with refused(reason):
        example_manifest_with(path, value)


def test_board_id_follows_the_meaning_of_the_manifest(manifest):
    assert example_manifest_with("rules.kinds.audit", []).own.board_id == manifest.own.board_id
    assert example_manifest_with("remark", "ignored").own.board_id == manifest.own.board_id
    other = example_manifest_with("rules.kinds.vote", ["audit"])
    with refused("another board"):
        v.verify_receipt_line(other, example("receipt"))
    with refused("bad threshold signature"):
        v.verify_checkpoint(other, example("checkpoint").encode())


# A real fleet


@pytest.fixture(scope="module")
def real(tmp_path_factory):
    """Period 1 has 3 items, period 2 none, period 3 has 1068, and the last a cancellation."""
    folder = tmp_path_factory.mktemp("independent")
    lines, proofs, started = [], {}, int(time.time())
    with running_fleet(folder) as fleet:

        def post(*records):
            file = folder / "records.jsonl"
            file.write_text("".join(json.dumps({"id": i, "kind": k}) + "\n" for i, k in records))
            done = fleet.run("post", file, "--key-field", "id", "--kind-field", "kind")
            lines.extend(done.stdout.splitlines())

        post(("A-1", "vote"), ("A-2", "audit"), (FOREIGN_KEY, "vote"))
        fleet.run("close")
        fleet.run("close")
        post(*((f"B-{i:03}", "vote") for i in range(1068)))
        fleet.run("close")
        post((FOREIGN_KEY, "cancel"), ("A-1", "vote"))
        closed = fleet.run("close", "--final")
        board = Path(fleet.status()["peers"][0]["board"])
        text = closed.stdout.split("\n\n")[0].encode()
        wait_until(lambda: (board / "checkpoint").read_bytes().startswith(text))
        wait_until(lambda: (board / "times/4").exists())
        wait_until(lambda: (board / "time").exists() and text in (board / "time").read_bytes())
        for key in (FOREIGN_KEY, ABSENT_KEY):
            fleet.run("lookup", key, "--proof", folder / "proof.json")
            proofs[key] = (folder / "proof.json").read_bytes()
        shutil.copytree(board, folder / "board", ignore=shutil.ignore_patterns(".*"))
        trusted = (fleet.folder / "manifest.json").read_bytes()
    return SimpleNamespace(
        manifest=v.Chain(trusted),
        board=folder / "board",
        lines=lines,
        proofs=proofs,
        closed=closed,
        started=started,
    )


def test_real_board(real):
    board = v.verify_board(real.manifest, real.board)
    assert [period for _, period in board.published] == [1] * 3 + [3] * 1068 + [4]
    assert board.last_period[:3] == (4, 1074, True)
    records = [json.loads(body) for body in board.bodies]
    assert records == [{"id": item.key, "kind": item.kind} for item, _ in board.published]


def test_real_checkpoint_and_fingerprint(real):
    checkpoint = v.verify_checkpoint(real.manifest, real.closed.stdout.encode())
    assert checkpoint == v.verify_board(real.manifest, real.board).checkpoint
    assert v.fingerprint(real.manifest, checkpoint) in real.closed.stderr


def test_real_times(real):
    checkpoint = v.verify_checkpoint(real.manifest, real.closed.stdout.encode())
    for name in ("time", "times/4"):
        times = v.verify_times(real.manifest, checkpoint, (real.board / name).read_bytes())
        assert real.started <= times.newest_at <= times.published_by <= time.time()


def test_real_receipts(real):
    board = v.verify_board(real.manifest, real.board)
    receipts = [v.verify_receipt_line(real.manifest, line) for line in real.lines]
    assert len(receipts) == 1073
    assert all(v.promise_kept(board, receipt) for receipt in receipts)
    assert v.promise_kept(board, receipts[100]._replace(period=2)) is False


def test_real_proofs(real):
    found = v.verify_proof(real.manifest, real.proofs[FOREIGN_KEY], FOREIGN_KEY)
    assert [(item.kind, period) for item, period in found] == [("vote", 1), ("cancel", 4)]
    assert v.verify_proof(real.manifest, real.proofs[ABSENT_KEY], ABSENT_KEY) == []


RECEIPT_CHANGES = {
    "board": (lambda x: flip(x, 0), "another board"),
    "period": (lambda x: flip(x, 11), "bad threshold signature"),
    "signature": (lambda x: flip(x, 61), "BLS point"),
    "index": (lambda x: x[:62] + x[12:14] + x[64:], "bad index"),
    "key": (lambda x: flip(x, 66), "bad threshold signature"),
    "path": (lambda x: flip(x, -1), "bad threshold signature"),
    "short path": (lambda x: x[:-32], "too short"),
    "long path": (lambda x: x + bytes(32), "too long"),
    "stray byte": (lambda x: x + b"\0", "wrong length"),
}


@pytest.mark.parametrize("name", RECEIPT_CHANGES)
def test_altered_receipt(real, name):
    change, reason = RECEIPT_CHANGES[name]
    fields = from_base64url(json.loads(real.lines[100])["receipt"].removeprefix("bbr1."))
    altered = receipt_text(1, change(fields))
    with refused(reason):
        v.verify_receipt(real.manifest, altered)


@pytest.mark.parametrize(
    "change", [{"key": "A-9"}, {"kind": "audit"}, {"body_sha256": "0" * 64}, {"period": 2}]
)
def test_altered_receipt_line(real, change):
    with refused("disagrees"):
        v.verify_receipt_line(real.manifest, json.dumps(json.loads(real.lines[0]) | change))


def test_altered_checkpoint(real):
    text, block = real.closed.stdout.split("\n\n")
    lines = block.splitlines()
    (group,) = (line for line in lines if line.split()[1] == real.manifest.own.origin)
    peers = [line for line in lines if line != group]
    start, signature = peers[0].rsplit(" ", 1)
    spoiled = f"{start} {b64(flip(from_base64(signature), 10))}"

    def verify(text, *lines):
        return v.verify_checkpoint(real.manifest, "\n".join([text, "", *lines, ""]).encode())

    assert verify(text, f"— witness.example {b64(bytes(68))}", *lines, spoiled).size == 1076
    for reason, altered in [
        ("bad signature of peer", (text.replace("\n1076\n", "\n1075\n"), *lines)),
        ("bad signature of peer", (text, spoiled, *lines)),
        ("another origin", ("x" + text, *lines)),
        ("not a checkpoint", (text + "\nmore", *lines)),
        ("malformed signature line", (text, *lines, f"— witness.example {b64(bytes(4))}")),
        ("too few peers", (text, peers[0], peers[0], peers[1], group)),
        ("group did not sign", (text, *peers)),
    ]:
        with refused(reason):
            verify(*altered)


@pytest.fixture
def copy(real, tmp_path):
    return shutil.copytree(real.board, tmp_path / "board")


def test_every_file_of_the_board_is_checked(real, copy):
    (copy / "time").unlink()  # a board is whole without its times
    shutil.rmtree(copy / "times")
    files = [path for path in copy.rglob("*") if path.is_file() and path.name != "manifest.json"]
    names = {path.relative_to(copy).as_posix() for path in files}
    assert {"tile/0/000", "tile/1/000.p/4", "tile/entries/000.p/5", "bodies/3/1"} <= names
    for path in files:
        data = path.read_bytes()
        for altered in (flip(data, 0), flip(data, -1), data[:-1], data + b"\0"):
            path.write_bytes(altered)
            with pytest.raises(v.Invalid):
                v.verify_board(real.manifest, copy)
        path.unlink()
        with refused("is missing"):
            v.verify_board(real.manifest, copy)
        path.write_bytes(data)


def test_checkpoint_filed_under_another_period(real, copy):
    write(copy, {"checkpoints/2": (copy / "checkpoints/1").read_bytes()})
    with refused("checkpoints/2 is of another period"):
        v.verify_board(real.manifest, copy)


def test_files_beyond_the_checkpoint_are_ignored(real, copy):
    write(copy, {"checkpoint": (copy / "checkpoints/2").read_bytes()})
    board = v.verify_board(real.manifest, copy)
    assert (board.last_period.number, len(board.published)) == (2, 3)
    assert v.promise_kept(board, v.verify_receipt_line(real.manifest, real.lines[100])) is None


def test_altered_proof(real):
    proof = json.loads(real.proofs[FOREIGN_KEY])
    entries, hashes = proof["entries"], proof["hashes"]
    forged = entries[0] | {"entry": b64(flip(from_base64(entries[0]["entry"]), -1))}
    for reason, change in [
        ("version 3", {"version": 3}),
        ("another key", {"key": "A-1"}),
        ("last entry", {"checkpoint": (real.board / "checkpoints/3").read_text("utf-8")}),
        ("do not rise", {"entries": [entries[0], *entries]}),
        ("root", {"entries": [forged, *entries[1:]]}),
        ("root", {"hashes": hashes[::-1]}),
        ("too few hashes", {"hashes": hashes[:-1]}),
        ("too many hashes", {"hashes": hashes + hashes[:1]}),
    ]:
        with refused(reason):
            v.verify_proof(real.manifest, json.dumps(proof | change), FOREIGN_KEY)


def test_proof_that_hides_an_entry(real):
    log, proof = read_entries(real.board, 1076), json.loads(real.proofs[FOREIGN_KEY])
    needed = {shown["index"] for shown in proof["entries"]}
    assert needed == {1, 2, 3, 4, 1072, 1073, 1074, 1075}

    def verify(indexes):
        text = proof_showing(indexes, log, proof["checkpoint"], FOREIGN_KEY)
        return v.verify_proof(real.manifest, text, FOREIGN_KEY)

    assert len(verify(needed)) == 2
    for reason, indexes in [
        ("earlier entry may be hidden", needed - {1}),
        ("later entry may be hidden", needed - {2}),
        ("not consecutive", needed - {1} | {0}),
        ("period entry is not shown", needed - {4}),
        ("no item of a period", needed - {1074}),
    ]:
        with refused(reason):
            verify(indexes)


# Logs that honest peers never sign


def item(key, kind="vote", body=b""):
    return f"{key}\0{kind}\0".encode() + sha256(body).digest()


def log_of(manifest, *members):
    """Bytes stand for themselves, and (word, period, first) for a period entry."""

    def period_entry(word, period, first):
        return f"\0{word}\0".encode() + struct.pack(">QQ", period, first) + manifest.own.board_id

    return [each if isinstance(each, bytes) else period_entry(*each) for each in members]


@pytest.mark.parametrize(
    ("reason", "members"),
    [
        ("out of order", [item("B"), item("A"), ("period", 1, 0)]),
        ("out of order", [item("A", "file"), item("A", "file"), ("period", 1, 0)]),
        ("repeated", [item("A", "file"), ("period", 1, 0), item("A", "file"), ("period", 2, 2)]),
        ("clashing", [item("A", "audit"), item("A"), ("period", 1, 0)]),
        ("clashing", [item("A"), ("period", 1, 0), item("A", body=b"x"), ("period", 2, 2)]),
        ("period number", [("period", 1, 0), ("period", 3, 1)]),
        ("first index", [("period", 1, 0), item("A"), ("period", 2, 2)]),
        ("after the final", [("final", 1, 0), ("period", 2, 1)]),
        ("does not end", [("period", 1, 0), item("A")]),
        ("another board", [b"\0period\0" + struct.pack(">QQ", 1, 0) + bytes(32)]),
        ("unknown kind", [item("A", "poll"), ("period", 1, 0)]),
        ("invalid key", [item("Zoe\u0308"), ("period", 1, 0)]),
        ("invalid key", [item("A\xa0"), ("period", 1, 0)]),
        ("not an item", [item("A")[:-1], ("period", 1, 0)]),
    ],
)
def test_unsound_log(manifest, reason, members):
    with refused(reason):
        check_log(manifest, log_of(manifest, *members))


def test_key_pattern():
    manifest = example_manifest_with("rules.key_pattern", r"A-\d")
    assert len(check_log(manifest, log_of(manifest, item("A-1"), ("period", 1, 0)))) == 1
    for key in ("A-12", "A-\u0661"):
        with refused("pattern"):
            check_log(manifest, log_of(manifest, item(key), ("period", 1, 0)))


class LonePeer:
    """A board of one peer, who signs whatever it is given."""

    def __init__(self):
        self.secret, self.key = 7, Ed25519PrivateKey.from_private_bytes(bytes(32))
        group_key = G2_to_signature(curve.multiply(curve.G2, self.secret)).hex()
        fields = json.loads(example("manifest"))
        own = {"vkey": vkey(self.key.public_key().public_bytes_raw()), "share_key": group_key}
        fields |= {"threshold": 1, "group_key": group_key, "peers": [fields["peers"][0] | own]}
        self.text = json.dumps(fields)
        self.manifest = v.Chain(self.text)

    def threshold_sign(self, message):
        return G1_to_pubkey(curve.multiply(hash_to_G1(message, DST, sha256), self.secret))

    def checkpoint(self, log):
        manifest, peer = self.manifest.own, self.manifest.own.peers[0]
        root = merkle_root([leaf(entry) for entry in log])
        text = f"{manifest.origin}\n{len(log)}\n{b64(root)}\n"
        group = self.threshold_sign(tag("checkpoint") + manifest.board_id + text.encode())
        return (
            f"{text}\n— {peer.key_name} {b64(peer.key_id + self.key.sign(text.encode()))}\n"
            f"— {manifest.origin} {b64(manifest.group_key_id + group)}\n"
        ).encode()

    def publish(self, folder, log):
        """Add one period of a short log, all of whose bodies are empty."""
        period, note = parse_period(log[-1]), self.checkpoint(log)
        files = {
            f"tile/entries/000.p/{len(log)}": b"".join(map(sized, log)),
            f"tile/0/000.p/{len(log)}": b"".join(map(leaf, log)),
            f"bodies/{period.number}/0": bytes(4 * (len(log) - 1 - period.first)),
        }
        write(folder, files | {f"checkpoints/{period.number}": note, "checkpoint": note})


def test_well_signed_board_with_a_fork_or_a_clash(tmp_path):
    peer = LonePeer()
    manifest = peer.manifest
    log = log_of(manifest, item("A"), ("period", 1, 0), item("B"), ("period", 2, 2))
    peer.publish(tmp_path, log[:2])
    peer.publish(tmp_path, log)
    assert len(v.verify_board(manifest, tmp_path).published) == 2
    write(tmp_path, {"checkpoints/1": peer.checkpoint([item("C"), log[1]])})
    with refused("fork"):
        v.verify_board(manifest, tmp_path)
    peer.publish(tmp_path, log[:2])
    peer.publish(tmp_path, [*log[:2], item("A", "audit"), log[3]])
    with refused("clashing"):
        v.verify_board(manifest, tmp_path)
