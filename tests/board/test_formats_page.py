"""docs/formats.md stays true."""

from hashlib import sha256

from bb_mq.formats.manifest import Manifest
from tests.board.example import BLOCK, PAGE, blocks

SHOWN = {found[2]: found[3] for found in BLOCK.finditer(PAGE.read_text("utf-8"))}


def test_the_worked_example_is_what_the_code_gives(tmp_path):
    assert blocks(tmp_path) == SHOWN


def test_the_fingerprint_follows_the_pages_recipe():
    text = SHOWN["checkpoint"].partition("\n\n")[0] + "\n"
    board_id = Manifest.parse(SHOWN["manifest"]).board_id
    digest = sha256(b"bb-mq/1 fingerprint\0" + board_id + text.encode()).digest()
    bits = "".join(f"{byte:08b}" for byte in digest[:20])
    alphabet = "0123456789ABCDEFGHJKMNPQRSTVWXYZ"
    symbols = "".join(alphabet[int(bits[at : at + 5], 2)] for at in range(0, 160, 5))
    assert SHOWN["fingerprint"].split()[-1].replace("-", "") == symbols
