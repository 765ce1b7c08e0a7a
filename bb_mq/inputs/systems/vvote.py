"""vVote's messages, keyed by the serial number on the voter's receipt."""

from collections.abc import Mapping

from bb_mq.inputs.files.forms import Form
from bb_mq.inputs.labels import Labels, key_part, kind_value
from bb_mq.inputs.systems.system import Recipe, System, member

_OF_BALLOTS = ["pod", "vote", "audit", "cancel"]
_OF_FILES = ["file", "mixrandomcommit", "ballotgencommit", "ballotauditcommit"]
_TYPE = member("type") + rb'\s*"(?:%s)"' % "|".join(_OF_BALLOTS + _OF_FILES).encode()


def _key(fields: Mapping[str, str], _body: bytes) -> str:
    """A message that commits to a file has no serial number."""
    is_file = kind_value(fields["type"]) not in _OF_BALLOTS and fields["submissionID"]
    name = "submissionID" if is_file else "serialNo"
    return key_part(name, fields[name])


VVOTE = System(
    name="vvote",
    voters_code="serial number",
    recipes={
        Form.JSON: Recipe(
            labels=Labels(
                optional_fields=["type", "serialNo", "submissionID"],
                key_rule=_key,
                kind_field="type",
                kind_map={name: name for name in _OF_BALLOTS} | dict.fromkeys(_OF_FILES, "file"),
            ),
            trace=member("boothID|boothSig") + b"|" + _TYPE,
            signature=member("boothID"),
        )
    },
)
