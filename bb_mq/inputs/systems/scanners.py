"""Cast vote records of paper ballots. No voter has a code, so the key is the system's own id."""

import re
from collections.abc import Mapping

from bb_mq.inputs.files.forms import Form
from bb_mq.inputs.labels import Labels, joined, key_part
from bb_mq.inputs.messages import Fault, Misfit, quoted
from bb_mq.inputs.systems.system import Recipe, System, column, element, in_any_form, member
from bb_mq.inputs.tables.damage import is_date
from bb_mq.inputs.tables.likeness import is_id

_NUMBERS = re.compile("[0-9]+")
_AS_FRACTION = re.compile(r"([0-9]+)\.0+")


def _id(name: str, value: str) -> str:
    """pandas saves a column of integers as `7.0` if one of its cells is empty."""
    part = key_part(name, value)
    return whole[1] if "." in part and (whole := _AS_FRACTION.fullmatch(part)) else part


def _ess_key(fields: Mapping[str, str], _body: bytes) -> str:
    key = _id("Cast Vote Record", fields["Cast Vote Record"])
    if not is_id(key):
        raise Fault(f"'Cast Vote Record' holds {quoted(key)}, which is no id")
    return key


def _dominion_key(fields: Mapping[str, str], _body: bytes) -> str:
    tabulator = _id("TabulatorNum", fields.get("TabulatorNum") or fields["TabulatorId"])
    batch = _id("BatchId", fields["BatchId"])
    record = fields["RecordId"].strip() and _id("RecordId", fields["RecordId"])
    if record.isdecimal():
        return joined([tabulator, batch, record])
    name = "ImageMask" if "ImageMask" in fields else "ImprintedId"  # some counties mask the id
    place = fields[name].strip()[-200:]
    if number := _number_in_batch(place, tabulator, batch):
        return joined([tabulator, batch, number])
    why = "which a spreadsheet may have made a date" if is_date(place) else "which lacks its number"
    raise Misfit(
        f"'RecordId' is {quoted(record)}, and {name!r} is {quoted(place)}, {why}; name the fields "
        "that tell the ballots apart with --key-field"
    )


def _number_in_batch(place: str, tabulator: str, batch: str) -> str | None:
    """An image is named, and a ballot is imprinted, by its tabulator, batch and record."""
    if is_date(place):
        return None
    numbers = _NUMBERS.findall(place.replace("\\", "/").rpartition("/")[2])
    if len(numbers) != 3:
        bare = [number.lstrip("0") for number in numbers]
        start = [tabulator.lstrip("0"), batch.lstrip("0")]
        numbers = [numbers[at] for at in range(2, len(numbers)) if bare[at - 2 : at] == start]
        numbers.sort(key=len)  # an image's number has the most zeros before it
    return (numbers[-1].lstrip("0") or "0") if numbers else None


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
            trace=in_any_form("CvrNumber|RecordId|ImprintedId"),
            signature=column("TabulatorNum"),
        ),
    },
)

ESS = System(
    name="ess",
    recipes={
        Form.TABLE: Recipe(
            labels=Labels(key_fields=["Cast Vote Record"], key_rule=_ess_key),
            trace=in_any_form(r"Cast\s*Vote\s*Record|Tabulator CVR"),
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
