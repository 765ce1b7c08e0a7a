"""How a post ended, and the JSON form in which `post` and the web worker report it."""

from bb_mq.errors import Refused, Unknown
from bb_mq.formats.item import Entry
from bb_mq.formats.receipt import Receipt

Outcome = Receipt | Refused | Unknown


def report(entry: Entry, outcome: Outcome) -> dict[str, str | int]:
    line: dict[str, str | int] = {
        "status": "receipted",
        "key": entry.key,
        "kind": entry.kind,
        "body_sha256": entry.body_sha256.hex(),
    }
    if isinstance(outcome, Receipt):
        line["period"] = outcome.period
        line["receipt"] = str(outcome)
    else:
        line["status"] = "refused" if isinstance(outcome, Refused) else "unknown"
        line["reason"] = outcome.reason
        if isinstance(outcome, Refused) and outcome.rule:
            line["rule"] = outcome.rule
    return line
