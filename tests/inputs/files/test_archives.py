import io
import subprocess
import sys
import tarfile
import zipfile
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bb_mq.errors import InputError
from bb_mq.inputs.files import packing
from bb_mq.limits import MIB
from tests.inputs.exports import bare_workbook, tarred, zipped
from tests.inputs.support import dry_run, folder_of, keys, read, refusal

FILES = {"b/x_11.json": '{"id":3}', "b/x_3.csv": "id\n2\n", "a.xml": '<r id="1"/>'}
PACKERS = {
    "zip": zipped,
    "stored zip": lambda files: zipped(files, zipfile.ZIP_STORED),
    "tar": tarred,
    **{f"tar.{how}": lambda files, how=how: tarred(files, how) for how in ("gz", "bz2", "xz")},
}


@settings(max_examples=40)
@given(st.lists(st.sampled_from(sorted(PACKERS)), min_size=1, max_size=4))
def test_any_nesting_gives_the_same_records_in_order(packers):
    files = FILES | {"__MACOSX/b/._x_3.csv": b"\0\5\26\7", "./.DS_Store": b"\0"}
    for packer in packers:
        files = {"./inner": PACKERS[packer](files)}
    assert keys(files["./inner"]) == ["1", "2", "3"]


@pytest.mark.parametrize("packer", PACKERS)
def test_an_archive_may_come_through_a_pipe(packer):
    lines, _ = dry_run("-", "--key-field", "id", input=PACKERS[packer](FILES))
    assert [line["key"] for line in lines] == ["1", "2", "3"]


def test_a_zip_of_many_files_is_read_in_slices(monkeypatch):
    monkeypatch.setattr(zipfile, "ZIP_FILECOUNT_LIMIT", 10)  # so it has zip64's end record
    data = zipped({f"{n}.json": f'{{"id":{n}}}' for n in reversed(range(700))})
    assert keys(data) == list(map(str, range(700)))


@pytest.mark.parametrize("pack", [zipped, tarred])
def test_nothing_is_written_where_an_archive_says(pack, tmp_path, monkeypatch):
    monkeypatch.chdir(folder_of(tmp_path, {"here/keep": ""}) / "here")
    assert len(keys(pack({"../up.json": '{"id":1}', f"{tmp_path}/abs.json": '{"id":2}'}))) == 2
    assert sorted(path.name for path in tmp_path.rglob("*")) == ["here", "keep"]


@pytest.mark.parametrize(
    ("patterns", "expected"),
    [(["*.JSON"], "3"), (["b"], "23"), (["b/*.csv", "a.xml"], "12"), (["in.zip"], "123")],
)
def test_include_picks_files_at_any_depth(patterns, expected, tmp_path):
    files = {"in.zip": zipped(FILES), "other.txt": "junk"}
    options = ["--key-field", "id", *(f"--include={pattern}" for pattern in patterns)]
    for lines, messages in [
        dry_run(folder_of(tmp_path, files), *options),
        dry_run("-", *options, input=tarred(files)),
    ]:
        assert [line["key"] for line in lines] == list(expected)
        assert "other.txt: passed over" in messages


def test_a_pattern_that_matches_nothing_is_an_error():
    with pytest.raises(InputError, match=r"'\*\.cvs' matches no file"):
        read(zipped(FILES), include=["*.json", "*.cvs"])


def test_raw_opens_an_archive_only_to_pick_from_it():
    data = zipped(FILES)
    assert [item.body for item in read(data, raw=True)] == [data]
    [item] = read(data, raw=True, include=["*.csv"])
    assert (item.key, item.body) == ("x_3.csv", b"id\n2\n")


def encrypted():
    data = bytearray(zipped({"a": "id\n1\n"}))
    data[data.index(b"PK\1\2") + 8] |= 1
    return bytes(data)


def with_link():
    with tarfile.open(fileobj=(buffer := io.BytesIO()), mode="w") as archive:
        link = tarfile.TarInfo("a")
        link.type, link.linkname = tarfile.SYMTYPE, "elsewhere"
        archive.addfile(link)
    return buffer.getvalue()


def nested(levels):
    return zipped({"a": nested(levels - 1)}) if levels else "id\n1\n"


TAR = tarred(FILES)


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (encrypted(), "is encrypted"),
        (zipped(FILES)[:-30], "damaged or cut short"),
        (zipped(FILES, zipfile.ZIP_STORED).replace(b'"id":3', b'"id":4'), "Bad CRC"),
        (zipped(FILES, zipfile.ZIP_BZIP2), "another method"),
        (TAR[:1024], "no end marker"),
        (TAR[:515], "not all there"),
        (TAR[:1024] + b"?" + TAR[1025:], "more follows"),
        (TAR + TAR, "more follows"),
        (zipped({"a": "id\n1\n"}) + zipped({"a": "id\n2\n"}), "not where it should be"),
        (with_link(), "is a link"),
        (nested(5), "limit of 4 levels"),
        (b"7z\xbc\xaf\x27\x1c", "unpack it"),
    ],
    ids=range(12),
)
def test_a_bad_archive_is_refused(data, cause):
    assert cause in refusal(data)


@pytest.mark.parametrize("pack", [zipped, tarred])
def test_the_files_of_nested_archives_count_together(pack, monkeypatch):
    monkeypatch.setattr(packing, "MAX_ARCHIVE_FILES", 7)
    assert len(keys(pack({"a": pack(FILES)}))) == 3
    assert "limit of 7 files" in refusal(pack({"a": pack(FILES), "b": pack(FILES)}))


@settings(max_examples=150)
@given(st.sampled_from([zipped(FILES), TAR[:4096]]), st.data())
def test_an_archive_that_is_cut_short_loses_no_record_in_silence(archive, data):
    try:
        assert keys(archive[: data.draw(st.integers(4, len(archive)))]) == ["1", "2", "3"]
    except InputError as error:
        assert "/in" in str(error)


ZIP = zipped(FILES)


@settings(max_examples=150)
@given(st.integers(4, len(ZIP) - 1), st.integers(1, 255))
def test_a_changed_byte_in_a_zip_is_refused_or_harmless(at, flip):
    notes = []
    try:
        found = keys(ZIP[:at] + bytes([ZIP[at] ^ flip]) + ZIP[at + 1 :], notes=notes)
    except InputError as error:
        assert "/in" in str(error)
    else:  # a changed name may make a file a hidden one
        assert sorted(found) == ["1", "2", "3"] or "hidden" in "".join(notes)


def zip_bomb():
    with (
        zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive,
        archive.open("a.csv", "w") as file,
    ):
        for _ in range(300):
            file.write(b"1\n" * (MIB // 2))
    return buffer.getvalue()


def many_files():
    data = zipped({"a": ""})
    end = data.index(b"PK\5\6")
    record = b"PK\6\6" + (44).to_bytes(8, "little") + bytes(12) + (10**9).to_bytes(8, "little") * 4
    locator = b"PK\6\7" + bytes(4) + end.to_bytes(8, "little") + bytes(4)
    return data[:end] + record + locator + data[end:]


def long_tar_header():
    info = tarfile.TarInfo("a")
    info.type, info.size = tarfile.XHDTYPE, 4000 * MIB
    return info.tobuf(tarfile.USTAR_FORMAT) + bytes(1024)


def corners(last):
    return bare_workbook(f'<row><c r="A1"><v>1</v></c><c r="{last}"><v>1</v></c></row>')


WIDE = '<row><c r="GR40001"><v>1</v></c></row>'
LAUGHS = "".join(f'<!ENTITY e{n + 1} "{f"&e{n};" * 10}">' for n in range(12))
BOMBS = {
    "size": (zip_bomb, "limit of 256 MiB"),
    "count": (many_files, "limit of 3,000,000 files"),
    "nesting": (lambda: nested(50), "limit of 4 levels"),
    "encrypted": (encrypted, "is encrypted"),
    "tar header": (long_tar_header, "limit of 64 KiB"),
    "entities": (lambda: f'<!DOCTYPE a [<!ENTITY e0 "a">{LAUGHS}]><a>&e12;</a>', "has a DTD"),
    "one tag": (lambda: '<a id="' + "x" * (30 * MIB), "limit of 16 MiB"),
    "attributes": (lambda: "<a " + " ".join(f'a{n}=""' for n in range(10**6)) + "/>", "memory"),
    "costly sheet": (
        lambda: bare_workbook(f"<row>{'<c><v>1</v></c>' * 5}</row>" * 40_000 + WIDE),
        "MiB of memory",
    ),
    "vast sheet": (lambda: corners("XFD1048576"), "limit of 20,000,000 cells"),
    "empty sheet": (lambda: corners("S1000000"), "50 cells for each filled one"),
    "shared string": (
        lambda: bare_workbook('<row><c t="s"><v>0</v></c></row>' * 5000, ["x" * MIB]),
        "limit of 512 MiB of text",
    ),
}
CAPPED = """
import resource, sys
import bb_mq.cli.post, bb_mq.inputs.workbooks.tables
cap = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize() + (200 << 20)
resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
bb_mq.cli.main(["post", "--dry-run", "--key-field", "id", sys.argv[1]])
"""


@pytest.mark.skipif(not Path("/proc/self/statm").exists(), reason="the cap needs Linux")
@pytest.mark.parametrize("bomb", BOMBS)
def test_a_bomb_is_refused_with_200_mib_to_spare(bomb, tmp_path):
    make, cause = BOMBS[bomb]
    command = [sys.executable, "-c", CAPPED, folder_of(tmp_path, {"in": make()}) / "in"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (2, "")
    assert cause in done.stderr
