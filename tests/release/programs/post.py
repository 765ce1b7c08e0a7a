"""Posts the batches on standard input to the board in a folder, and prints the outcomes."""

import json
import sys

from bb_mq import Client, Item, Receipt, Refused


def describe(outcome, manifest):
    if isinstance(outcome, Receipt):
        Receipt.parse(str(outcome)).verify(manifest)
        return {"outcome": "receipt", "key": outcome.key, "receipt": str(outcome)}
    if isinstance(outcome, Refused):
        return {"outcome": "clash" if outcome.clash else "refused", "reason": outcome.reason}
    return {"outcome": "unknown", "reason": outcome.reason}


def post(client, batch):
    items = [Item(kind=kind, key=key, body=body.encode()) for kind, key, body in batch]
    return [describe(outcome, client.manifest) for outcome in client.post_many(items)]


with Client.open(sys.argv[1], timeout=120) as client:
    print(json.dumps([post(client, batch) for batch in json.load(sys.stdin)]))
