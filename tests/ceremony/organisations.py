"""Organisations in separate folders that share only the files that they send each other."""

import re
import shlex
import shutil
from contextlib import chdir
from pathlib import Path

from click.testing import CliRunner

from bb_mq.cli import main
from tests.support import ROOT

NAMES = ("north", "east", "south", "west")
STEPS = ("hello", "deal", "confirm", "finish")


def documented_commands():
    """The commands of docs/ceremony.md, by step, without the program's name."""
    blocks = re.findall(r"```sh\n(.*?)```", (ROOT / "docs" / "ceremony.md").read_text(), re.S)
    commands = [shlex.split(line)[1:] for block in blocks for line in block.splitlines()]
    return {command[1]: command for command in commands}


class Organisation:
    def __init__(self, root, name):
        self.name, self.home = name, root / name
        self.folder, self.inbox = self.home / "board", self.home / "inbox"
        self.state = self.folder / "ceremony" / "state.json"
        self.inbox.mkdir(parents=True)

    def run(self, *args, expect=0):
        with chdir(self.home):
            done = CliRunner().invoke(main, list(map(str, args)), catch_exceptions=False)
        assert done.exit_code == expect, done.output
        return done

    def command(self, step):
        """The manual's command for a step, under this organisation's name."""
        commands = documented_commands()
        if step != "hello":
            return commands[step]
        if self.name == NAMES[0]:
            return commands["start"]
        return [word.replace("east", self.name) for word in commands["join"]]

    def step(self, step, *more, expect=0):
        return self.run(*self.command(step), *more, expect=expect)

    def sent(self, step):
        return self.folder / "ceremony" / "outbox" / f"{self.name}.{step}.json"

    def send(self, path, others):
        for other in others:
            if other is not self:
                shutil.copy(self.home / Path(path), other.inbox)


def organisations(root, through=None):
    """The manual's four organisations, after all have taken the step `through`."""
    parties = [Organisation(root, name) for name in NAMES]
    for step in STEPS[: STEPS.index(through) + 1 if through else 0]:
        take_step(parties, step)
    return parties


def take_step(parties, step):
    for party in parties:
        printed = party.step(step).stdout.strip()
        if step != "finish":
            party.send(printed, parties)
