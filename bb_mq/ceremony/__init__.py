"""The key ceremony: Pedersen's distributed key generation, with no dealer, by exchanging files."""

from collections.abc import Sequence

from bb_mq.ceremony.messages import Terms
from bb_mq.ceremony.rounds import Party
from bb_mq.formats.directory import Address
from bb_mq.formats.keys import Keys
from bb_mq.formats.manifest import Lineage, Manifest, default_threshold
from bb_mq.formats.rules import Rules

__all__ = ["run_locally"]


def run_locally(
    origin: str,
    names: Sequence[str],
    threshold: int | None,
    rules: Rules,
    previous: Manifest | None = None,
) -> tuple[Manifest, list[Keys]]:
    """Play every party in this process. Raises `InputError` if no board can have these terms."""
    if threshold is None:
        threshold = default_threshold(len(names))
    succeeds = Lineage(previous.board_id, previous.election_id) if previous else None
    terms = Terms.propose(origin, names, threshold, rules, succeeds)
    # Addresses are outside the manifest, so the caller is free to choose the real ones later.
    unused = Address("tcp://unused.invalid:1", "tcp://unused.invalid:2")
    parties = [Party.create(terms, name, unused) for name in names]
    hellos = {party.name: party.hello for party in parties}
    rosters = [party.meet(hellos) for party in parties]
    deals = {p.name: p.deal(roster) for p, roster in zip(parties, rosters, strict=True)}
    results = [p.confirm(roster, deals) for p, roster in zip(parties, rosters, strict=True)]
    confirmations = {result.confirmation.sender: result.confirmation for result in results}
    for party, result in zip(parties, results, strict=True):
        party.finish(result, confirmations)
    manifest = results[0].manifest.after(previous) if previous else results[0].manifest
    return manifest, [result.keys for result in results]
