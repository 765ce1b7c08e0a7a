"""Helios's cast and audited ballots, keyed by the voter's tracker."""

import json
import re
from collections.abc import Mapping

from bb_mq.inputs.files.forms import Form
from bb_mq.inputs.labels import Labels, key_part
from bb_mq.inputs.messages import Fault, Misfit
from bb_mq.inputs.systems.system import Recipe, System, member
from bb_mq.inputs.systems.trackers import tracker

_OPENED = re.compile(member("randomness") + rb"\s*\[")
_VOTE = re.compile(member("vote") + rb"\s*\{")
_END_OF_VOTE = member("election_uuid") + rb'\s*"[0-9a-f-]{36}"\s*\}'
_SECRETS = ("answer", "randomness")


def _key(fields: Mapping[str, str], body: bytes) -> str:
    if not fields["vote_hash"]:
        return tracker(_as_the_booth_hashed_it(body))
    if not _VOTE.search(body):
        raise Fault(
            "the record has a 'vote_hash' but no 'vote': it is from Helios's list of ballots, "
            "and the ballots themselves are at /ballots/VOTER_UUID/last"
        )
    return key_part("vote_hash", fields["vote_hash"])


def _as_the_booth_hashed_it(body: bytes) -> bytes:
    """An audited ballot carries no tracker. It is that of the same ballot without its secrets.

    The specification sorts the fields, with a space after each separator. Newer booths write no
    spaces and do not sort, both in what they hash and in the audited ballot.
    """
    try:
        ballot = json.loads(body)
    except ValueError:  # an integer of thousands of digits
        raise Fault("expected Helios's numbers to be written as text") from None
    answers = ballot.get("answers")
    if "signature" in ballot or "credential" in ballot:
        raise Misfit("this ballot is signed, as those of Belenios are and those of Helios are not")
    if not isinstance(answers, list) or not all(isinstance(each, dict) for each in answers):
        raise Fault("expected a ballot, which has a 'vote_hash' or, if audited, 'answers'")
    ballot["answers"] = [
        {name: value for name, value in answer.items() if name not in _SECRETS}
        for answer in answers
    ]
    if b'":[' in body:
        return json.dumps(ballot, separators=(",", ":")).encode()
    return json.dumps(ballot, sort_keys=True).encode()


def _kind(_fields: Mapping[str, str], body: bytes) -> str:
    return "audit" if _OPENED.search(body) else "vote"


HELIOS = System(
    name="helios",
    voters_code="tracker",
    recipes={
        Form.JSON: Recipe(
            labels=Labels(optional_fields=["vote_hash"], key_rule=_key, kind_rule=_kind),
            trace=member("vote_hash|election_hash|individual_proofs"),
            signature=b"|".join([member("vote_hash|cast_at"), _OPENED.pattern, _END_OF_VOTE]),
        )
    },
)
