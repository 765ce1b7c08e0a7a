"""Small files, as editors save them and as crashes leave them."""

import json
import os
import stat

import pytest

from bb_mq.crypto import bls
from bb_mq.errors import InputError
from bb_mq.formats.files import decode_text, read_text, write_durably
from bb_mq.formats.keys import Keys
from bb_mq.formats.manifest import Manifest
from bb_mq.formats.rules import Rules
from tests.support import Dealer, load_rules

DEALER = Dealer()
KEYS = DEALER.keys[0]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "file"


@pytest.mark.parametrize("line_end", ["\n", "\r\n"])
@pytest.mark.parametrize(
    ("encoding", "mark"),
    [
        *((name, mark) for name in ("utf-8", "utf-16-le", "utf-16-be") for mark in ("", "\ufeff")),
        ("utf-32-le", "\ufeff"),
        ("utf-32-be", "\ufeff"),
    ],
)
def test_files_load_however_an_editor_saved_them(path, encoding, mark, line_end):
    KEYS.save(path)
    for text, load, value in [
        (path.read_text(), Keys.load, KEYS),
        (DEALER.manifest.encode().decode(), Manifest.load, DEALER.manifest),
        ('key_pattern = "é+"\n[kinds]\nVote = []\n', load_rules, Rules.build({"vote": []}, "é+")),
    ]:
        path.write_text(mark + text, encoding=encoding, newline=line_end)
        assert load(path) == value


@pytest.mark.parametrize(("data", "at"), [(b"caf\xe9", 3), (b"\xef\xbb\xbfcaf\xe9", 6)])
def test_another_encoding_is_refused_with_the_place(data, at):
    with pytest.raises(InputError, match=f"x.toml: byte {at} is not utf-8;"):
        decode_text(data, "x.toml")


def test_unreadable_and_oversize_files_are_named(path):
    for unreadable in (path, path.parent):
        with pytest.raises(InputError, match=f"cannot read {unreadable}"):
            read_text(unreadable)
    path.write_text("12345")
    assert read_text(path, 5) == "12345"
    with pytest.raises(InputError, match="limit of 4 bytes"):
        read_text(path, 4)


@pytest.mark.parametrize("load", [Keys.load, Manifest.load])
def test_a_newer_format_is_refused_by_name_whatever_else_it_holds(path, load):
    path.write_text('{"version": 9, "peers": "something new"}')
    with pytest.raises(InputError, match=f"{path}.* format version 9.*upgrade"):
        load(path)


def test_a_key_file_is_owner_only_and_its_secrets_are_never_shown(path):
    path.touch(0o666)
    KEYS.save(path)
    assert stat.S_IMODE(path.stat().st_mode) == 0o600
    assert repr(KEYS) == "Keys()"
    good = json.loads(path.read_text())
    for change in ({"sign_seed": good["sign_seed"][:-2]}, {"share_secret": f"{bls.ORDER:x}"}):
        path.write_text(json.dumps(good | change))
        with pytest.raises(InputError, match=f"^{path} holds a key of the wrong length$"):
            Keys.load(path)


def test_a_write_syncs_the_data_before_the_rename_and_the_folder_after(path, monkeypatch):
    path.write_bytes(b"old")
    synced = []
    monkeypatch.setattr(os, "fsync", lambda fd: synced.append((os.fstat(fd), path.read_bytes())))
    write_durably(path, b"newer")
    (file, before), (folder, after) = synced
    assert (file.st_ino, file.st_size, before) == (path.stat().st_ino, 5, b"old")
    assert (folder.st_ino, after) == (path.parent.stat().st_ino, b"newer")


@pytest.mark.parametrize("call", ["fsync", "replace"])
def test_a_failed_write_leaves_the_old_file_and_no_litter(path, monkeypatch, call):
    def fail(*_):
        raise OSError("No space left on device")

    path.write_bytes(b"old")
    monkeypatch.setattr(os, call, fail)
    with pytest.raises(OSError, match="No space"):
        write_durably(path, b"new")
    assert list(path.parent.iterdir()) == [path] and path.read_bytes() == b"old"
