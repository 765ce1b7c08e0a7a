"""Keys, entries and the rules that judge them."""

import unicodedata
from hashlib import sha256
from itertools import product

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bb_mq.errors import InputError, Invalid
from bb_mq.formats.item import (
    WHITE_SPACE,
    Entry,
    Item,
    PeriodEnd,
    is_period_end,
    key_fault,
    normalise_key,
)
from bb_mq.formats.rules import DEFAULT_RULES, Rules
from bb_mq.limits import MAX_BODY_BYTES, MAX_KEY_BYTES
from tests.formats.mutations import mutations
from tests.support import DATA, load_rules, needs_data

PATTERNED = Rules.build({"a": [], "a-1": [], "vote": []}, r"[a-z]\d*|0")


def test_entries_have_the_published_layout():
    entry = Entry.of(Item(kind="vote", key="é", body=b"ballot"))
    assert entry.encode() == b"\xc3\xa9\0vote\0" + sha256(b"ballot").digest()
    assert Entry.parse(entry.encode()) == entry and not is_period_end(entry.encode())
    for word, final in ((b"period", False), (b"final", True)):
        end = PeriodEnd(2, 258, b"i" * 32, final)
        assert end.encode() == b"\0%b\0\0\0\0\0\0\0\0\2\0\0\0\0\0\0\1\2%b" % (word, b"i" * 32)
        assert PeriodEnd.parse(end.encode()) == end and is_period_end(end.encode())
        with pytest.raises(Invalid):
            Entry.parse(end.encode())


@pytest.mark.parametrize("key", ["a", "A b", "é", "0", "k" * 1024, "é" * 512, "\U0001f5f3"])
def test_good_keys(key):
    assert key_fault(key) is None and normalise_key(f"\u3000 {key}\r\n") == key


@pytest.mark.parametrize(
    ("key", "cause"),
    [
        ("", "empty"),
        *((f"a{chr(c)}b", f"U+{c:04X}") for c in (0, 9, 10, 0x1F, 0x7F, 0x85, 0x9F, 0xD800)),
        ("k" * 1025, "1024 bytes"),
        ("é" * 513, "1024 bytes"),
        *((key, "trimmed and in NFC") for key in (" a", "a\xa0", "e\u0301", "\u212b")),
    ],
    ids=lambda value: ascii(value[:12]),
)
def test_bad_keys(key, cause):
    assert cause in key_fault(key)
    assert DEFAULT_RULES.fault(key, "vote") == key_fault(key)


def test_white_space_is_that_of_unicode():
    spaces = {c for c in map(chr, range(0x3100)) if unicodedata.category(c).startswith("Z")}
    assert set(WHITE_SPACE) == spaces | set("\t\n\v\f\r\x85")


@given(
    st.text(st.sampled_from(" \u2000\xa0eA\u0301\u0316\u030a\u212b\u1100\u1161") | st.characters())
)
def test_equivalent_spellings_normalise_to_one_key(key):
    normal = normalise_key(key)
    assert normalise_key(normal) == normal == normalise_key(unicodedata.normalize("NFD", key))


def test_only_keys_that_cannot_fit_are_spared_normalising():
    decomposing = (c for c in map(chr, range(0x30000)) if not unicodedata.is_normalized("NFD", c))
    densest = max(decomposing, key=lambda c: len(unicodedata.normalize("NFD", c)) / len(c.encode()))
    key = normalise_key(densest * (MAX_KEY_BYTES // len(densest.encode())))
    assert normalise_key(unicodedata.normalize("NFD", key) + " " * 9999) == key
    unsorted_marks = "a" + "\u0301" * 5000 + "\u0316" * 5000
    assert normalise_key(unsorted_marks) == unsorted_marks
    assert "longer" in key_fault(unsorted_marks)


def test_the_default_rules_are_those_of_the_paper():
    assert set(DEFAULT_RULES.kinds) == {"vote", "audit", "cancel", "file"}
    clashing = {p for p in product(DEFAULT_RULES.kinds, repeat=2) if DEFAULT_RULES.clash(*p)}
    assert clashing == {("vote", "vote"), ("vote", "audit"), ("audit", "vote")}


@needs_data
def test_the_rules_for_vvote_load():
    rules = load_rules(DATA / "vvote" / "rules.toml")
    assert rules.clash("vote", "vote") and not rules.clash("pod", "vote")


def test_faults_name_the_kind_the_limit_or_the_pattern():
    assert PATTERNED.fault("a17", "vote", MAX_BODY_BYTES) is None
    assert "unknown kind 'Vote'" in PATTERNED.fault("a17", "Vote")
    assert "16 MiB" in PATTERNED.fault("a17", "vote", MAX_BODY_BYTES + 1)
    for key in ("a17x", "00", "a\u0667"):
        assert "pattern" in PATTERNED.fault(key, "vote")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "must list 1 to 64 kinds"),
        ("[kinds]\n" + "".join(f"k{i} = []\n" for i in range(65)), "must list 1 to 64 kinds"),
        ("[kinds", "Expected"),
        ("[kind]\nvote = []", "unknown setting 'kind'"),
        ('[kinds]\nvote = "vote"', "must map to a list"),
        ('[kinds]\nvote = ["audit"]', "'audit', which is not listed"),
        ("[kinds]\nvote = []\nVOTE = []", "differ only in case"),
        ('[kinds]\n"a|b" = []', "letters, digits"),
        ('[kinds]\nvote = []\nkey_pattern = "x"', "must stand above"),
        ("key_pattern = 7\n[kinds]\nvote = []", "must be text"),
        ('key_pattern = "("\n[kinds]\nvote = []', "not a regular expression"),
        ('key_pattern = "[[:digit:]]+"\n[kinds]\nvote = []', "nested set"),
        ("a = " + "9" * 5000, "digits"),
    ],
    ids=lambda value: value[:30],
)
def test_mistakes_in_rules_are_named(tmp_path, text, cause):
    (tmp_path / "rules.toml").write_text(text)
    with pytest.raises(InputError, match=rf"rules.toml(, line \d+)?: .*{cause}"):
        load_rules(tmp_path / "rules.toml")


def passes_one_by_one(rules, labels):
    lines = [line.decode(errors="surrogateescape").partition("\0") for line in labels.split(b"\n")]
    return all(rules.fault(key, kind) is None for key, _, kind in lines)


@pytest.mark.parametrize("rules", [Rules(PATTERNED.kinds), PATTERNED])
def test_the_quick_check_agrees_with_the_full_one_on_all_short_ascii_input(rules):
    pieces = [b"a", b"-1", b" ", b"\0", b"\n", b"\x7f", b"a\0a"]
    passed = 0
    for size in range(6):
        for labels in map(b"".join, product(pieces, repeat=size)):
            quick = rules.all_plain(labels)
            assert quick == passes_one_by_one(rules, labels), labels
            passed += quick
    assert passed > 10


@pytest.mark.parametrize("where", [b"%b", b"%b\na\0vote", b"a\0vote\n%b"])
def test_the_quick_check_keeps_every_bound_wherever_the_label_stands(where):
    assert DEFAULT_RULES.all_plain(where % (b"k" * MAX_KEY_BYTES + b"\0vote"))
    for label in (b"k" * (MAX_KEY_BYTES + 1) + b"\0vote", b"b\0voter", b"b\0vot", b"b\0vote\r"):
        assert not DEFAULT_RULES.all_plain(where % label)
    for byte in set(range(256)) - set(range(0x20, 0x7F)):
        assert not DEFAULT_RULES.all_plain(where % (b"a%cb\0vote" % byte))


@settings(max_examples=300)
@given(mutations(b"a1\0vote\nb22\0vote\n0\0vote"), st.sampled_from([DEFAULT_RULES, PATTERNED]))
def test_the_quick_check_never_passes_what_the_full_one_refuses(labels, rules):
    assert not rules.all_plain(labels) or passes_one_by_one(rules, labels)


def test_the_fixed_part_of_rules_reads_back_as_a_rules_file(tmp_path):
    rules = Rules.build({"vote": ["vote", "audit"], "audit": []}, r'[A-Z]\d+"é')
    (tmp_path / "rules.toml").write_text(rules.fixed_part(), "utf-8")
    assert load_rules(tmp_path / "rules.toml") == rules
