import pickle

import pytest

from bb_mq import Author, InputError, Item
from bb_mq.crypto import p256
from bb_mq.formats.envelope import Envelope
from tests.support import Dealer, bb_mq

MANIFEST, OTHER = Dealer().manifest, Dealer(seed=1).manifest
ITEM = Item(kind="vote", key="A-17", body=b"sealed")
SCHEMES = pytest.mark.parametrize("scheme", ["ed25519", "p256"])


def is_signed(body, manifest=MANIFEST, key="A-17", kind="vote"):
    envelope = Envelope.parse(body)
    return envelope is not None and envelope.is_signed(manifest, key, kind)


@SCHEMES
def test_a_signature_is_good_for_one_item_of_one_election(scheme):
    body = Author.generate(scheme).sign(MANIFEST, ITEM).body
    assert is_signed(body)
    assert is_signed(body, Dealer().successor().manifest)
    assert not is_signed(body, OTHER)
    assert not is_signed(body, key="A-18")
    assert not is_signed(body, kind="cancel")


@SCHEMES
def test_no_changed_bit_and_no_other_length_passes(scheme):
    body = Author(scheme, b"k" * 32).sign(MANIFEST, ITEM).body
    for at in range(len(body)):
        assert not is_signed(body[:at])
        for bit in (0, 7):
            assert not is_signed(body[:at] + bytes([body[at] ^ 1 << bit]) + body[at + 1 :])
    assert not is_signed(body + b"\0")


def test_the_second_valid_form_of_a_signature_is_refused():
    envelope = Envelope.parse(Author.generate("p256").sign(MANIFEST, ITEM).body)
    r, s = envelope.signature[:32], int.from_bytes(envelope.signature[32:])
    assert not is_signed(envelope._replace(signature=r + (p256.ORDER - s).to_bytes(32)).encode())

    order = 2**252 + 27742317777372353535851937790883648493
    envelope = Envelope.parse(Author.generate().sign(MANIFEST, ITEM).body)
    r, s = envelope.signature[:32], int.from_bytes(envelope.signature[32:], "little")
    twin = r + (s + order).to_bytes(32, "little")
    assert not is_signed(envelope._replace(signature=twin).encode())


def test_p256_signs_as_rfc_6979_says_but_for_the_lower_s():
    secret = bytes.fromhex("C9AFA9D845BA75166B5C215767B1D6934E50C3DB36E89B127B8A622B120F6721")
    r = 0xEFD48B2AACB6A8FD1140DD9CD45E81D69D2C877B56AAF991C34D0EA84EAF3716
    s = 0xF7CB1C942D657C41D436C7A1B6E29F65F3E900DBB9AFF4064DC4AB2F843ACDA8
    signature = p256.SigningKey(secret).sign(b"sample")
    assert signature == r.to_bytes(32) + (p256.ORDER - s).to_bytes(32)


@SCHEMES
def test_a_saved_author_signs_the_same_bytes_again(scheme, tmp_path):
    printed = bb_mq("author", "new", path := tmp_path / "a.key", "--scheme", scheme).stdout
    author = Author.load(path)
    assert printed == f"{author.public_key}\n" and printed.startswith(f"{scheme}:")
    assert path.stat().st_mode & 0o077 == 0
    untidy = Item(kind=" Vote", key="A-17 ", body=b"sealed")
    assert pickle.loads(pickle.dumps(author)).sign(MANIFEST, untidy) == author.sign(MANIFEST, ITEM)
    assert author.sign(MANIFEST, ITEM, 2) != author.sign(MANIFEST, ITEM)
    assert "never overwrites" in bb_mq("author", "new", path, expect=2).stderr
    assert Author.load(path).public_key == author.public_key


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("[]", "not an author's key"),
        ('{"version": 1, "scheme": "p256", "secret": "%s"}' % ("00" * 32), "not an author's key"),
        ('{"version": 1, "sign_seed": "00"}', "not an author's key"),
        ('{"version": 2}', "upgrade"),
    ],
)
def test_a_wrong_key_file_is_named(text, cause, tmp_path):
    (tmp_path / "a.key").write_text(text)
    with pytest.raises(InputError, match=cause):
        Author.load(tmp_path / "a.key")


@pytest.mark.parametrize("counter", [-1, 2**53, 1.0, True])
def test_a_counter_that_json_cannot_hold_is_an_error(counter):
    with pytest.raises(InputError, match="counter"):
        Author.generate().sign(MANIFEST, ITEM, counter)
