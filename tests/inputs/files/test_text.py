import codecs
import gzip

import pytest

from bb_mq.formats.manifest import Manifest
from tests.inputs.support import keys, read, refusal
from tests.support import Dealer, load_rules

SAVES = {
    "UTF-8 with a mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "UTF-16BE": lambda text: codecs.BOM_UTF16_BE + text.encode("utf-16-be"),
    "UTF-16 without a mark": lambda text: text.encode("utf-16-le"),
    "Windows-1252": lambda text: text.encode("cp1252"),
    "gzip": lambda text: gzip.compress(text.encode("utf-16")),
    "gzip in two parts": lambda text: b"".join(
        gzip.compress(t.encode()) for t in text.partition("A")
    ),
}


@pytest.mark.parametrize("save", SAVES)
@pytest.mark.parametrize("text", ['{"id":"A"}\n{"id":"Zoë €"}\n', "id,x\nA,1\nZoë €,é"])
@pytest.mark.parametrize("block_bytes", [5, 4096])
def test_every_encoding_gives_the_same_items(save, text, block_bytes):
    items = read(SAVES[save](text.replace("\n", "\r\n")), block_bytes=block_bytes)
    assert items == read(text)
    assert [item.key for item in items] == ["A", "Zoë €"]


def test_assuming_windows_1252_is_reported():
    notes = []
    read("id\né\n".encode("cp1252"), notes=notes)
    assert "read as Windows-1252" in notes[0]


@pytest.mark.parametrize("data", [b"id\n\xc3\xa9\n\xe9\n", b"id\n\xe9\n\xc3\xa9\n"])
@pytest.mark.parametrize("block_bytes", [4, 5, 6, 4096])
def test_mixed_encodings_are_refused(data, block_bytes):
    message = refusal(data, block_bytes=block_bytes)
    assert message.startswith("line 3: ")
    assert "--encoding" in message


@pytest.mark.parametrize(
    ("key", "encoding"),
    [
        ("Иванов", "cp1251"),
        ("投票用紙", "shift_jis"),
        ("カキ", "shift_jis"),
        ("José", "mac_roman"),
        ("José", "cp850"),
    ],
)
def test_another_code_page_needs_the_option(key, encoding):
    data = f"id\n{key}\n".encode(encoding)
    assert "--encoding" in refusal(data)
    assert keys(data, encoding=encoding) == [key]
    assert keys(f"id\n{key}\n".encode("utf-16"), encoding=encoding) == [key]


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        ("id\n1\n2".encode("utf-16")[:-1], "line 3: expected UTF-16"),
        (codecs.BOM_UTF8 + b"id\n\xe9\n", "line 2: expected UTF-8"),
        (gzip.compress(b"id\n1\n")[:-3], "damaged or cut short"),
        (gzip.compress(b"id\n1\n")[:-8] + bytes(8), "damaged or cut short"),
        (gzip.compress(gzip.compress(b"id\n1\n")), "packed twice"),
        (b"\xd0\xcf\x11\xe0id", "an encrypted workbook"),
    ],
    ids=range(6),
)
def test_what_is_not_text_is_refused(data, cause):
    assert cause in refusal(data)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_the_manifest_and_rules_survive_an_editor(tmp_path, encoding):
    manifest, path = Dealer().manifest, tmp_path / "file"
    path.write_text(manifest.encode().decode(), encoding, newline="\r\n")
    assert Manifest.load(path) == manifest
    path.write_text('[kinds]\nvote = ["vote"]\n', encoding, newline="\r\n")
    assert load_rules(path).kinds == {"vote": {"vote"}}
