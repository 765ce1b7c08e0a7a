"""Real fleets for tests: real workers and stores under supervisord."""

import json
import os
from contextlib import contextmanager

from bb_mq.deployment import Deployment
from bb_mq.deployment.create import create
from bb_mq.formats.rules import DEFAULT_RULES, Rules
from bb_mq.inputs.rules.reading import read_rules
from bb_mq.supervision.supervise import down, up
from bb_mq.supervision.supervisord import Supervisord
from tests.support import bb_mq


class Fleet:
    """A deployment's folder, whether it is up or not."""

    def __init__(self, folder):
        self.deployment = Deployment.open(folder)
        self.folder = self.deployment.folder
        self.manifest = self.deployment.manifest
        self._supervisord = Supervisord(self.folder)

    def run(self, *args, expect=0, **options):
        environment = os.environ | {"BB_MQ_DIR": str(self.folder)}
        return bb_mq(*args, expect=expect, env=environment, **options)

    def status(self):
        return json.loads(self.run("status", "--json").stdout)

    def supervisor(self, action, program):
        """Stop, start or restart a program such as "peer1-store". A start waits for nothing."""
        assert action in ("stop", "start", "restart")
        assert program in self._supervisord.processes()
        if action != "start":
            self._supervisord.stop(program)
        if action != "stop":
            self._supervisord.start(program)

    def pid(self, program):
        """0 while it is not running."""
        return self._supervisord.processes()[program].pid


@contextmanager
def running_fleet(tmp_path, peers=4, threshold=None, rules=None, period="manual"):
    """`rules` is a `Rules` or the path of a rules file."""
    (pinned := tmp_path / "pinned").mkdir(parents=True, exist_ok=True)
    if rules is not None and not isinstance(rules, Rules):
        rules = read_rules(rules, pinned)
    deployment = create(
        tmp_path / "fleet",
        peers=peers,
        threshold=threshold,
        rules=rules or DEFAULT_RULES,
        pinned=pinned,
        period=period,
        throwaway=True,
    )
    try:
        up(deployment)
        yield Fleet(deployment.folder)
    finally:
        down(deployment)
