"""One small election, with a ballot in every state, that the web tests share."""

import shutil

from bb_mq.formats.item import Entry
from bb_mq.formats.rules import Rules
from tests.board.build import publish, vote, votes
from tests.support import Dealer

RULES = Rules.build({"vote": ["vote", "audit"], "audit": [], "cancel": [], "constructor": []})
ODD_KEYS = [
    '<img src=x onerror="alert(1)"></script>',
    "ward/7/../12?x=1&y=2#z +%41",
    "бюллетень-投票-ورقة",
    "Zo\u00eb",
    "\ufeffmarked",
    "\uff21-sorts-before",
    "\U0001f5f3-sorts-after",
    "bbr1.looks-like-a-receipt",
    "7" * 617,
    "two words",
]


class Election:
    """Three periods: `stale` is the board after the first, `board` after the last."""

    def __init__(self, folder):
        self.dealer = Dealer(rules=RULES, origin="elections.example/2027")
        self.manifest = self.dealer.manifest
        self.board, self.stale = folder / "board", folder / "stale"
        first = [*votes(700), vote("AUDITED", kind="audit"), vote("CANCELLED")]
        first += [vote(key) for key in ODD_KEYS]
        self.checkpoints = [publish(self.dealer, self.board, first)]
        shutil.copytree(self.board, self.stale)
        last = [vote("CANCELLED", kind="cancel"), vote("OTHER", kind="constructor"), vote("LATE")]
        for items in ([], last + votes(40, "M")):
            self.checkpoints.append(publish(self.dealer, self.board, items))

    def receipt(self, item, period=1):
        entries = [Entry.of(each).encode() for each in (*votes(4, "batch"), item)]
        return str(self.dealer.receipts(period, entries)[-1])
