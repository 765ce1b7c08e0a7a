"""The check that ends each run: the board gained exactly the items that were receipted."""

from collections import Counter
from collections.abc import Iterable, Sequence

from bb_mq.errors import Invalid
from bb_mq.formats.item import Entry, is_period_end
from bb_mq.formats.manifest import Manifest
from bb_mq.formats.receipt import Receipt
from bb_mq.load.run import RECEIPTED, REFUSED, Run


def check_board(runs: Sequence[Run], entries: Iterable[bytes]) -> None:
    """`entries` are all that the board gained. An item with an unknown outcome may be there."""
    published = Counter(entry for entry in entries if not is_period_end(entry))
    for run in runs:
        for number, outcome in enumerate(run.outcomes):
            entry = Entry.of(run.workload.item(number))
            copies = published.pop(entry.encode(), 0)
            if copies > 1:
                raise Invalid(f"{entry.key} is on the board {copies} times")
            if outcome == RECEIPTED and not copies:
                raise Invalid(f"{entry.key} was receipted, and is not on the board")
            if outcome == REFUSED and copies:
                raise Invalid(f"{entry.key} was refused, and is on the board")
    if published:
        stray = Entry.parse(next(iter(published)))
        raise Invalid(f"{stray.key} is on the board, and was never posted")


def check_receipts(run: Run, manifest: Manifest) -> None:
    """Verify a sample of the receipts again, from their text, as a stranger would."""
    for number, (_, given) in run.samples.items():
        receipt = Receipt.parse(given)
        receipt.verify(manifest)
        entry = Entry.of(run.workload.item(number))
        if Entry(receipt.key, receipt.kind, bytes.fromhex(receipt.body_sha256)) != entry:
            raise Invalid(f"the receipt given for {entry.key} is for another item")
