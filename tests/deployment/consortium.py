"""Four organisations and a commission, in folders that share only what they send each other."""

import shutil
from contextlib import contextmanager

from bb_mq.supervision.supervise import down
from tests.ceremony.organisations import STEPS, organisations, take_step
from tests.deployment.support import follow


@contextmanager
def consortium(root, addresses):
    """Follows the manuals up to the first `up`. Yields the commission's home and the others'."""
    parties = organisations(root)
    for party, address in zip(parties, addresses, strict=True):
        party.send(party.step("hello", "--address", address).stdout.strip(), parties)
    for step in STEPS[1:]:
        take_step(parties, step)
    homes, commission = [party.home for party in parties], root / "commission"
    (commission / "board").mkdir(parents=True)
    for public in ("manifest.json", "addresses.json"):
        shutil.copy(parties[0].folder / public, commission / "board")
    follow("new-keys", commission)
    for party in parties:
        for public in commission.glob("*.pub"):
            shutil.copy(public, party.inbox)
    follow("add-keys", *homes)
    try:
        yield commission, homes
    finally:
        for party in parties:
            down(party.folder)
