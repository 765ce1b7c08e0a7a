"""ElectionGuard's encrypted ballots, keyed by the confirmation code that the voter takes home."""

import re
from collections.abc import Mapping

from bb_mq.inputs.files.forms import Form
from bb_mq.inputs.labels import Labels, key_part
from bb_mq.inputs.messages import Fault
from bb_mq.inputs.systems.system import Recipe, System, member

_CODES = ["confirmation_code", "code", "tracking_hash"]  # in versions 2, 1 and 0.95
_STATE = member("state") + rb'\s*("?[0-9]+"?\s*[,}]|"(CAST|SPOILED|CHALLENGED|UNKNOWN)")'


def _code(fields: Mapping[str, str], _body: bytes) -> str:
    for name in _CODES:
        if fields[name]:
            return key_part(name, fields[name])
    raise Fault("the ballot has neither 'confirmation_code' nor 'code'")


ELECTIONGUARD = System(
    name="electionguard",
    voters_code="confirmation code",
    record_files=re.compile(r"(eballot-|submitted_ballot_).*\.json", re.IGNORECASE),
    recipes={
        Form.JSON: Recipe(
            labels=Labels(
                optional_fields=_CODES,
                key_rule=_code,
                kind_field="state",
                kind_map={
                    "1": "vote",
                    "cast": "vote",
                    "2": "audit",
                    "spoiled": "audit",
                    "challenged": "audit",
                },
            ),
            trace=member("confirmation_code|code_seed|tracking_hash") + b"|" + _STATE,
            signature=member("confirmation_code|code_seed"),
        )
    },
)
