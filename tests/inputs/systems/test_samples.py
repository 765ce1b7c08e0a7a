"""Every key, kind and body of the public samples, against a parse that shares no code with ours."""

import csv
import json
import re
import tarfile
from hashlib import sha256
from xml.etree import ElementTree

import openpyxl
import pytest

from tests.inputs.exports import tracker
from tests.inputs.support import dominion_sessions, dry_run
from tests.support import DATA, needs_data


def as_body(names, cells):
    return json.dumps(
        dict(zip(names, cells, strict=True)), separators=(",", ":"), ensure_ascii=False
    )


def dominion_csv(path):
    _, *stack = (rows := list(csv.reader(path.read_text("utf-8-sig").splitlines())))[:4]
    names = [" / ".join(filter(None, map(str.strip, parts))) for parts in zip(*stack, strict=True)]
    for row in rows[4:]:
        cells = [re.sub('^="(.*)"$', r"\1", cell) for cell in row]
        yield "/".join(cells[1:4]), "vote", as_body(names, cells)


def ess_workbook(path):
    names, *rows = openpyxl.load_workbook(path).worksheets[0].values
    for row in rows:
        cells = ["" if cell is None else str(cell).removesuffix(".0") for cell in row]
        yield cells[0], "vote", as_body(names, cells)


def hart(path):
    for file in path.iterdir():
        yield ElementTree.parse(file).findtext("{*}CvrGuid"), "vote", file.read_bytes().decode()


def nist(path):
    bodies = re.findall("<CVR>.*?</CVR>", path.read_bytes().decode(), re.DOTALL)
    for cvr, body in zip(ElementTree.parse(path).findall("{*}CVR"), bodies, strict=True):
        yield cvr.findtext("{*}UniqueId") or cvr.findtext("{*}BallotPrePrintedId"), "vote", body


def electionguard(path):
    for file in path.rglob("*ballot[-_]*[0-9a-f].json"):
        ballot = json.loads(body := file.read_bytes().decode().strip())
        kind = "vote" if ballot["state"] in (1, "CAST") else "audit"
        yield ballot.get("code") or ballot["confirmation_code"], kind, body


def helios(path):
    cast, audited = ((path / f"pyrios-{n}.json").read_text() for n in ("cast-ballot", "test_audit"))
    yield json.loads(cast)["vote_hash"], "vote", cast.strip()
    yield "3HknRw5qRLzxs6UQ1XpE8TQznEbN0t8LtISLSPArCj0", "audit", audited.strip()  # by pyrios


def belenios_lines(path):
    return [(tracker(line), "vote", line) for line in path.read_text().splitlines()]


def belenios_archive(path):
    with tarfile.open(path) as archive:
        files = {each.name: archive.extractfile(each).read().decode() for each in archive}
    events = [json.loads(text) for name, text in files.items() if name.endswith(".event.json")]
    ballots = [files[f"{e['payload']}.data.json"] for e in events if e["type"] == "Ballot"]
    return [(tracker(ballot), "vote", ballot) for ballot in ballots]


def vvote(path):
    for line in path.read_text().splitlines():
        message = json.loads(line)
        serial = message.get("serialNo")
        yield serial or message["submissionID"], message["type"] if serial else "file", line


SAMPLES = [
    ("cvr/dominion-denver-2016.csv", "dominion", dominion_csv, 10),
    ("cvr/dominion-alaska-2024.json", "dominion", dominion_sessions, 43),
    ("cvr/ess-portland-2015.xlsx", "ess", ess_workbook, 99),
    ("cvr/hart", "hart", hart, 6),
    ("cvr/nist-example.xml", "nist", nist, 6),
    ("electionguard", "electionguard", electionguard, 6),
    ("electionguard2", "electionguard", electionguard, 1),
    ("helios", "helios", helios, 2),
    ("belenios/ballots.jsons", "belenios", belenios_lines, 3),
    ("vvote/commit.json", "vvote", vvote, 600),
    ("cases/dominion-blank-imprint.csv", "dominion", dominion_csv, 2),
    ("cases/stacked-a.csv", "dominion", dominion_csv, 2),
    ("cases/stacked-b.csv", "dominion", dominion_csv, 2),
    ("cases/ess.xlsx", "ess", ess_workbook, 2),
    ("cases/nist.xml", "nist", nist, 2),
    ("cases/eg2", "electionguard", electionguard, 2),
    ("cases/belenios-new-ballots.jsons", "belenios", belenios_lines, 2),
    ("cases/election.bel", "belenios", belenios_archive, 3),
    ("cases/vvote-file-commit.json", "vvote", vvote, 2),
]


def items_of(name, system):
    """The hint must name the system, and following it must work."""
    assert f"--from {system}" in dry_run(DATA / name, expect=2)[1]
    return [tuple(line.values()) for line in dry_run(DATA / name, "--from", system)[0]]


@needs_data
@pytest.mark.parametrize(("name", "system", "parse", "count"), SAMPLES, ids=[s[0] for s in SAMPLES])
def test_a_sample_matches_an_independent_parse(name, system, parse, count):
    expected = [
        (*labels, sha256(body.encode()).hexdigest()) for *labels, body in parse(DATA / name)
    ]
    assert len(expected) == count
    assert sorted(items_of(name, system)) == sorted(expected)


@needs_data
@pytest.mark.parametrize(
    ("name", "system", "keys"),
    [
        ("cases/dominion-export.zip", "dominion", ["4/1/1", "4/1/2", "4/2/1"]),
        ("cases/dominion-masked.json", "dominion", ["4/1/1", "4/1/2", "4/1/3"]),
        ("cvr/stacked-headers.csv", "dominion", ["3/1/1", "3/1/2", "3/1/3"]),
        ("cases/ess-ballots", "ess", list("12345")),
        ("cases/hart.zip", "hart", [f"00000000-0000-4000-8000-0000000000a{n}" for n in (1, 2)]),
        ("cases/helios-cast.json", "helios", ["NIPNU9mWlXzkm/YGpSiagDefedkaido5vk7V1018Gnw"]),
    ],
)
def test_a_sample_has_its_known_keys(name, system, keys):
    assert [key for key, _, _ in items_of(name, system)] == keys
