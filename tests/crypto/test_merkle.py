import json
from base64 import b64decode
from hashlib import sha256

from bb_mq.crypto import merkle
from bb_mq.errors import Invalid
from tests.support import DATA, needs_data

ENTRIES = [b"%d" % i for i in range(40)]


# The recursive definitions of RFC 6962, section 2.1, which the product does not follow.
def split(entries):
    k = 1 << (len(entries) - 1).bit_length() - 1
    return k, entries[:k], entries[k:]


def rfc_root(entries):
    if len(entries) == 1:
        return sha256(b"\0" + entries[0]).digest()
    _, left, right = split(entries)
    return sha256(b"\1" + rfc_root(left) + rfc_root(right)).digest()


def rfc_path(m, entries):
    if len(entries) == 1:
        return []
    k, left, right = split(entries)
    if m < k:
        return [*rfc_path(m, left), rfc_root(right)]
    return [*rfc_path(m - k, right), rfc_root(left)]


def included(leaf, index, size, path, root):
    try:
        return merkle.root_from_path(leaf, index, size, path) == root
    except Invalid:
        return False


def spoiled(hashes):
    yield [*hashes, bytes(32)]
    for at, each in enumerate(hashes):
        for replacement in ([], [bytes(32)], [each + b"\0"]):
            yield [*hashes[:at], *replacement, *hashes[at + 1 :]]


def test_known_roots():
    hashes = merkle.leaf_hashes([b"", b"\x00", b"\x10"])
    assert [merkle.root(hashes[:size]).hex() for size in (0, 3)] == [
        "e3b0c44298fc1c149afbf4c8996fb92427ae41e4649b934ca495991b7852b855",
        "aeb6bcfe274b70a14fb067a5e5578264db0fa9b51af5e0ba159158f329e06e77",
    ]


def test_every_path_of_every_small_tree_is_the_one_that_the_rfc_defines():
    for size in range(1, len(ENTRIES) + 1):
        entries = ENTRIES[:size]
        tree = merkle.Tree(merkle.leaf_hashes(entries))
        assert tree.root == merkle.root(tree.leaves) == rfc_root(entries)
        for index, leaf in enumerate(tree.leaves):
            path = tree.path(index)
            assert path == rfc_path(index, entries)
            fits = [i for i in range(-1, size + 1) if included(leaf, i, size, path, tree.root)]
            assert fits == [index]
            assert not any(included(leaf, index, size, bad, tree.root) for bad in spoiled(path))


@needs_data
def test_the_published_roots():
    vectors = json.loads((DATA / "vectors" / "rfc6962-leaves.json").read_text())
    hashes = [merkle.leaf_hash(bytes.fromhex(leaf)) for leaf in vectors["leaves_hex"]]
    assert [each.hex() for each in hashes] == vectors["leaf_hashes_hex"]
    roots = [merkle.root(hashes[:size]).hex() for size in range(9)]
    assert roots == vectors["roots_hex_by_size_0_to_8"]


def published_inclusion(case, proof):
    leaf, root = b64decode(case["leafHash"] or ""), b64decode(case["root"] or "")
    return included(leaf, case["leafIdx"], case["treeSize"], proof, root)


@needs_data
def test_the_published_proofs():
    lines = (DATA / "vectors" / "rfc6962-inclusion.jsonl").read_text().splitlines()
    assert len(lines) == 98
    for case in map(json.loads, lines):
        proof = [b64decode(each or "") for each in case["proof"] or ()]
        assert published_inclusion(case, proof) != case["wantErr"], case
