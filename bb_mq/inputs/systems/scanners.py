"""Cast vote records of paper ballots. No voter has a code, so the key is the system's own id."""

import re
from collections.abc import Mapping

from bb_mq.inputs.files.forms import Form
from bb_mq.inputs.labels import Labels, joined, key_part
from bb_mq.inputs.messages import Fault, quoted
from bb_mq.inputs.systems.system import Recipe, System, column, element, member

# Rows that start with a number, as in a file that has lost its header.
_NUMBERED_ROW = rb'|(?:^|[\r\n]|\xbf)[ "=]{0,3}[0-9]{1,20}"?[,;\t|]'
# An image is named, and a ballot is imprinted, by its tabulator, batch and record.
_PLACE_IN_BATCH = re.compile(r"(?:^|[\\/])([0-9]+)[-_]([0-9]+)[-_]([0-9]+)(?![-0-9])[^\\/]*$")


def _dominion_key(fields: Mapping[str, str], _body: bytes) -> str:
    tabulator = key_part("TabulatorNum", fields.get("TabulatorNum") or fields["TabulatorId"])
    batch, record = key_part("BatchId", fields["BatchId"]), fields["RecordId"].strip()
    if not record.isdecimal():  # some counties mask it
        name = "ImageMask" if "ImageMask" in fields else "ImprintedId"
        place = _PLACE_IN_BATCH.search(fields[name].strip()[-200:])
        if not place:
            raise Fault(
                f"'RecordId' is {quoted(record)}, and {name!r} does not give its number either; "
                "name a field that tells the ballots apart with --key-field"
            )
        record = place[3].lstrip("0") or "0"
    return joined([tabulator, batch, record])


def _nist_key(fields: Mapping[str, str], _body: bytes) -> str:
    for name, value in fields.items():
        if value.strip():
            return key_part(name, value)
    raise Fault(
        "the record has neither 'UniqueId' nor 'BallotPrePrintedId'; name the fields that tell "
        "the ballots apart with --key-field"
    )


DOMINION = System(
    name="dominion",
    record_files=re.compile(r"cvr_?export[\w ()-]*\.(json|csv|xlsx)(\.gz)?", re.IGNORECASE),
    recipes={
        Form.JSON: Recipe(
            labels=Labels(
                key_fields=["TabulatorId", "BatchId"],
                optional_fields=["RecordId", "ImageMask"],
                key_rule=_dominion_key,
            ),
            records="Sessions",
            trace=member("Sessions|RecordId|ImageMask"),
            signature=member("Sessions") + rb"(?s:.{0,4000}?)" + member("TabulatorId"),
        ),
        Form.TABLE: Recipe(
            labels=Labels(
                key_fields=["BatchId"],
                optional_fields=["TabulatorNum", "TabulatorId", "RecordId", "ImprintedId"],
                key_rule=_dominion_key,
            ),
            trace=column("CvrNumber|RecordId|ImprintedId") + _NUMBERED_ROW,
            signature=column("TabulatorNum"),
        ),
    },
)

ESS = System(
    name="ess",
    recipes={
        Form.TABLE: Recipe(
            labels=Labels(key_fields=["Cast Vote Record"]),
            trace=column(r"Cast\s*Vote\s*Record|Tabulator CVR") + _NUMBERED_ROW,
            signature=column("Cast Vote Record"),
        )
    },
)

HART = System(
    name="hart",
    record_files=re.compile(r".*[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}\.xml", re.IGNORECASE),
    recipes={
        Form.XML: Recipe(
            labels=Labels(key_fields=["CvrGuid"]),
            trace=element("Cvr|CvrGuid") + b"|<!ENTITY",
            signature=element("CvrGuid"),
        )
    },
)

_NIST_LABELS = Labels(optional_fields=["UniqueId", "BallotPrePrintedId"], key_rule=_nist_key)
NIST = System(
    name="nist",
    recipes={
        Form.XML: Recipe(
            labels=_NIST_LABELS,
            records="/*/CVR",
            trace=element("CVR|CVRSnapshot") + b"|<!ENTITY",
            signature=element("CastVoteRecordReport"),
        ),
        Form.JSON: Recipe(
            labels=_NIST_LABELS,
            records="CVR",
            trace=member("CVR|CVRSnapshot"),
            signature=member("CVR") + rb"\s*\[|" + rb'"CVR\.CastVoteRecordReport"',
        ),
    },
)
