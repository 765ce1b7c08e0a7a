"""Made-up exports in each system's shape, and the containers that they come in."""

import io
import json
import tarfile
import zipfile
from base64 import b64encode
from hashlib import sha256

DOMINION_HEADER = (
    "Spring Poll,9.9,,,,,,,\n"
    ",,,,,Warden,Warden,Levy,Levy\n"
    ",,,,,Alder,Birch,Yes,No\n"
    "CvrNumber,TabulatorNum,BatchId,RecordId,ImprintedId,IND,IND,,\n"
)
DOMINION_CSV = DOMINION_HEADER + "1,2,7,1,2-7-1,1,0,1,0\n2,9,1,1,,0,1,1,0\n"
MANIFEST = '{"Version":"9.9","List":[{"Id":1,"TabulatorId":4,"Description":"Alder"}]}'


def compact(value):
    return json.dumps(value, separators=(",", ":"))


def tracker(text):
    return b64encode(sha256(text.encode()).digest()).decode().rstrip("=")


def session(batch, record, masked=False):
    return {
        "TabulatorId": 4,
        "BatchId": batch,
        "RecordId": "X" if masked else record,
        "ImageMask": f"D:\\Poll_1_2_3\\00004_{batch:05}_{record:06}*.*",
        "Original": {"Cards": [{"Contests": [{"Id": 1, "Marks": [{"CandidateId": 2}]}]}]},
    }


def dominion_json(sessions):
    return compact({"Version": "9.9", "Sessions": sessions})


def ess_csv(*ids, total=None):
    rows = "".join(f"{each},B1,Not Reviewed\n" for each in ids)
    return (
        'Ballots,,\nSPR01,,\n"March 3, 2031",,\n,,\nCast Vote Record,Batch,Ballot Status\n'
        f"{rows}Total : {total or len(ids)},,\n,,\n"
    )


def hart_cvr(guid):
    return (
        '\ufeff<?xml version="1.0" encoding="utf-8"?><Cvr xmlns="urn:any"><Contests><Contest>'
        "<Name>Warden</Name><Options><Option><Name>Alder</Name><Value>1</Value></Option></Options>"
        f"</Contest></Contests><BatchNumber>3</BatchNumber><CvrGuid>{guid}</CvrGuid></Cvr>"
    )


def nist_cvr(number, field="UniqueId"):
    return (
        '<CVR><CVRSnapshot ObjectId="s"><Type>original</Type></CVRSnapshot>'
        f"<ElectionId>e1</ElectionId><{field}>{number}</{field}></CVR>"
    )


def nist_xml(*records):
    return f"<CastVoteRecordReport>{''.join(records)}<Version>1</Version></CastVoteRecordReport>"


def helios_vote(number, **secrets):
    answer = {"choices": [{"alpha": str(number), "beta": "7"}], **secrets}
    return {"answers": [answer], "election_hash": "h", "election_uuid": "u"}


def helios_cast(number):
    vote = helios_vote(number)
    code = tracker(json.dumps(vote, sort_keys=True))
    return json.dumps({"cast_at": "x", "vote": vote, "vote_hash": code, "voter_uuid": "v"})


def belenios_ballot(number):
    answers = [{"choices": [{"alpha": str(number), "beta": "7"}]}]
    return compact({"election_hash": "h", "credential": "c", "answers": answers, "signature": {}})


def belenios_entries(ballots):
    yield "BELENIOS", b'{"version":1}'
    parent = {}
    for height, payload in enumerate(['{"election":"e"}', *ballots]):
        digest = sha256(payload.encode()).hexdigest()
        yield f"{digest}.data.json", payload.encode()
        kind = "Ballot" if height else "Setup"
        event = compact({**parent, "height": height, "type": kind, "payload": digest}).encode()
        parent = {"parent": sha256(event).hexdigest()}
        yield f"{parent['parent']}.event.json", event


def as_bytes(data):
    return data.encode() if isinstance(data, str) else data


def zipped(files, method=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", method) as archive:
        for name, data in files.items():
            archive.writestr(name, data)
    return buffer.getvalue()


def tarred(files, compression=""):
    with tarfile.open(fileobj=(buffer := io.BytesIO()), mode=f"w:{compression}") as archive:
        for name, data in files.items():
            info = tarfile.TarInfo(name)
            info.size = len(as_bytes(data))
            archive.addfile(info, io.BytesIO(as_bytes(data)))
    return buffer.getvalue()


def workbook(sheets, change=lambda _: None):
    """`sheets` has each sheet's rows, and `change` may then alter openpyxl's workbook."""
    import openpyxl

    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append([None if cell == "" else cell for cell in row])
    change(book)
    book.save(buffer := io.BytesIO())
    return buffer.getvalue()


def bare_workbook(rows_xml, strings=(), prolog=""):
    """A workbook of one sheet with this very XML, which no library would write."""
    links = "http://schemas.openxmlformats.org/officeDocument/2006/relationships"
    link = '<Relationships><Relationship Id="r" Type="{}/{}" Target="{}"/></Relationships>'.format
    shared = "".join(f"<si><t>{text}</t></si>" for text in strings)
    return zipped(
        {
            "_rels/.rels": link(links, "officeDocument", "xl/workbook.xml"),
            "xl/workbook.xml": f'<workbook xmlns:r="{links}"><sheets>'
            '<sheet name="S" sheetId="1" r:id="r"/></sheets></workbook>',
            "xl/_rels/workbook.xml.rels": link(links, "worksheet", "worksheets/s.xml"),
            "xl/sharedStrings.xml": f"<sst>{shared}</sst>",
            "xl/worksheets/s.xml": f"{prolog}<worksheet><sheetData>{rows_xml}</sheetData>"
            "</worksheet>",
        }
    )
