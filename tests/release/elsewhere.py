"""An auditor's work, which must give the same output on every platform."""

import json
import platform
import re
import shutil
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import pytest

from bb_mq.formats.item import Entry
from bb_mq.formats.times import MAX_TIME
from bb_mq.protocol.evidence import encode_evidence
from bb_mq.protocol.outbox import Offence
from bb_mq.protocol.wire.messages import Share
from tests.admission.support import RULES, rules_in, signed
from tests.board.build import files_of, publish, vote, votes
from tests.support import Dealer, signed_as

VISITOR = Path(__file__).with_name("visitor.py")
KEY, BODY = "Zoë/投票", b"text mode \r\n changes \n or \x1a cuts \xff this"
PEERS_COMMANDS = [["init", "new"], ["demo"], ["ceremony", "start", "--name", "a"]]


class Step(NamedTuple):
    status: int
    output: bytes


def reading_commands(url):
    board = ["--board", "board"]
    return [
        (0, ["--help"]),
        (0, ["verify", "receipts", *board]),
        (1, ["verify", "forged"]),
        (0, ["lookup", KEY, "--proof", "proof", *board]),
        (0, ["lookup", "rece*", "--json", "--board", url]),  # a key, and no pattern of files
        (0, ["verify", "proof"]),
        (0, ["get", KEY, *board]),
        (0, ["audit", *board]),
        (0, ["export", "--counted", "--format", "csv", *board]),
        (2, ["export"]),  # no board is named, and no peer runs from here
        (0, ["evidence", "evidence"]),
        (0, ["mirror", "first", "--to", "copy"]),
        (0, ["mirror", url, "--to", "copy"]),
    ]


class Desk:
    """A folder with a board that has rolls and a key pattern, and what an auditor would hold."""

    def __init__(self, folder, url):
        """`url` serves `folder`/board."""
        self._folder, self._commands = folder, reading_commands(url)
        rules = rules_in(folder, f'key_pattern = "[^!]+"\n{RULES}')
        dealer, board = Dealer(rules=rules), folder / "board"
        manifest = dealer.manifest
        (board / "admission").mkdir(parents=True)
        for pin in rules.pins.values():
            shutil.copy(folder / pin.sha256, board / "admission")
        items = [vote(KEY, BODY, "file"), signed(manifest, "V-1"), signed(manifest, "V-2")]
        publish(dealer, board, items, at=1_800_000_000)
        shutil.copytree(board, folder / "first")
        publish(dealer, board, [vote(v.key, kind="file") for v in votes(300)], True, MAX_TIME)

        entries = [Entry.of(item).encode() for item in items]
        (folder / "receipts").write_text("\n".join(map(str, dealer.receipts(1, entries))), "utf-16")
        dealer.secret += 1
        (folder / "forged").write_text(str(dealer.receipts(1, entries)[0]))
        lie = signed_as(manifest, 3, dealer.keys[3], Share(1, 1, bytes(32), bytes(48)))
        (folder / "evidence").write_bytes(
            encode_evidence(manifest, Offence(3, "bad share", (lie,)))
        )
        (folder / "manifest.json").write_bytes(manifest.encode())
        self._expected, _ = self.visit([sys.executable], [words for _, words in self._commands])
        statuses = [step.status for step in self._expected[:-1]]
        assert statuses == [status for status, _ in self._commands], self._expected
        assert ascii(BODY).encode() in self._expected[-1].output

    def visit(self, python, commands, disguise="none", **options):
        """What each command printed, then what the library did; and all of standard error."""
        shutil.rmtree(self._folder / "copy", ignore_errors=True)
        (self._folder / "commands.json").write_text(json.dumps(commands))
        done = subprocess.run(
            [*python, VISITOR, disguise],
            cwd=self._folder,
            input=b"",
            capture_output=True,
            timeout=280,
            **options,
        )
        errors = done.stderr.decode(errors="replace")
        assert done.returncode == 0 and "Traceback" not in errors, errors
        parts = re.split(rb"\n<ended with (\d+)>\n", done.stdout)
        return list(map(Step, map(int, parts[1::2]), parts[::2], strict=False)), errors

    def check_only_reads(self, python, reason, refused=PEERS_COMMANDS, **options):
        """The reading commands do as they do here, and the `refused` give `reason`."""
        reading = [words for _, words in self._commands]
        steps, errors = self.visit(python, [*reading, *refused, ["init", "-h"]], **options)
        for words, step, expected in zip(reading, steps, self._expected, strict=False):
            assert step.status == expected.status, (words, errors)
            if words[0] in ("get", "export"):
                assert step.output == expected.output
            elif words != ["--help"]:  # whose width depends on the terminal
                assert step.output.splitlines() == expected.output.splitlines()
        *refusals, help_text, library = steps[len(reading) :]
        assert refusals == [Step(2, b"")] * len(refused) and errors.count(reason) == len(refused)
        assert help_text.status == 0 and b"does not run here" in help_text.output
        assert library.output.splitlines() == self._expected[-1].output.splitlines()
        assert not (self._folder / "new").exists()
        copy = files_of(self._folder / "copy")
        copy.pop(".lock", None)
        assert copy == files_of(self._folder / "board")


def emulator(name):
    return shutil.which(f"qemu-{name}") or pytest.skip("needs Debian's qemu-user")


def on_x86(processor):
    """This interpreter, on that model of processor."""
    if (sys.platform, platform.machine()) != ("linux", "x86_64"):
        pytest.skip("needs Linux on x86")
    # The variable, where it is set, makes numpy use the host's instructions.
    return [emulator("x86_64"), "-cpu", processor, "-U", "OPENBLAS_CORETYPE", sys.executable]
