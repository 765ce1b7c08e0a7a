"""Posts single votes and batches until standard input ends, and fails if one has no receipt.

It answers each line of input, after one more round, with the receipts since its last answer.
"""

import secrets
import select
import sys

from bb_mq import Client, Item, Receipt

PAUSE_SECONDS = 0.1


def vote():
    return Item(kind="vote", key=secrets.token_hex(12), body=secrets.token_bytes(32))


with Client.open(sys.argv[1], timeout=120) as client:
    receipts = []
    while True:
        asked = select.select([sys.stdin], [], [], PAUSE_SECONDS)[0]
        if asked and not sys.stdin.readline():
            break
        for outcome in [client.post(vote()), *client.post_many([vote() for _ in range(10)])]:
            if not isinstance(outcome, Receipt):
                raise outcome
            receipts.append(outcome)
        if asked:
            print(*receipts, flush=True)
            receipts.clear()
