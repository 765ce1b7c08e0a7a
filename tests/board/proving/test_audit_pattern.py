"""The bound on matching `key_pattern` never fails the audit of a key that was published."""

import pytest

from bb_mq.board.proving.audit import audit
from bb_mq.board.reading.sources import FolderSource
from bb_mq.errors import Invalid
from bb_mq.formats.rules import TOO_COSTLY, Rules
from tests.board.build import publish, vote
from tests.support import Dealer

# It takes any key that ends in x, but first tries every way to split the ones.
RULES = Rules.build({"vote": []}, r"(1+)+\1y|.*x")


def warnings_of_audit(folder, key):
    dealer, warnings = Dealer(rules=RULES), []
    assert RULES.fault(key, "vote") == TOO_COSTLY
    publish(dealer, folder, [vote(key)])
    assert audit(dealer.manifest, [FolderSource(folder)], warn=warnings.append).kinds == {"vote": 1}
    return list(map(str, warnings))


def test_an_audit_has_more_patience_than_a_peer(tmp_path):
    assert warnings_of_audit(tmp_path / "sound", "1" * 10 + "x") == []
    with pytest.raises(Invalid, match="does not match this board's pattern"):
        warnings_of_audit(tmp_path / "unsound", "1" * 10 + "z")


def test_past_that_it_names_the_entry_and_passes(tmp_path):
    (warning,) = warnings_of_audit(tmp_path, "1" * 100 + "x")
    assert "entry 0 is not fully checked" in warning
