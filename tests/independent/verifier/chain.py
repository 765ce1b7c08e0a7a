"""A manifest's file: its history, and which manifest of the chain has what."""

import json
from collections import namedtuple
from copy import copy
from itertools import pairwise

from .checkpoint import read_note, signed_checkpoint
from .crypto import climb
from .entries import parse_period
from .manifest import Manifest
from .notation import from_base64, reading, require

Handover = namedtuple("Handover", "checkpoint period")


class Chain:
    """`handovers[i]` ends `manifests[i]`. `own` is the file's manifest: the last, or `pending`."""

    @reading("manifest")
    def __init__(self, text):
        require(len(text.encode() if isinstance(text, str) else text) <= 262_144, "file too long")
        fields = json.loads(text)
        self.own = Manifest(fields)
        self.election_id = self.own.election_id
        history = fields["history"] if self.own.succeeds else []
        require(isinstance(history, list), "history is not a list")
        listed = [*(Manifest(each["manifest"]) for each in history), self.own]
        check_succession(listed)

        self.pending = None
        if history and "checkpoint" not in history[-1]:
            history, self.pending = history[:-1], listed[-1]
        self.manifests = listed[: len(history) + 1]
        self.handovers = [
            read_handover(proof, *pair)
            for proof, pair in zip(history, pairwise(self.manifests), strict=True)
        ]
        for earlier, later in pairwise(self.handovers):
            require(earlier.period.number < later.period.number, "periods do not rise")
            require(earlier.checkpoint.size < later.checkpoint.size, "sizes do not rise")

    def with_period(self, period):
        return self.manifests[sum(each.period.number < period for each in self.handovers)]

    def with_size(self, size):
        return self.manifests[sum(each.checkpoint.size < size for each in self.handovers)]

    def handover_of(self, manifest):
        """None for the last manifest."""
        return [*self.handovers, None][self.manifests.index(manifest)]

    def period_at(self, index, entry):
        """Check the period entry at an index of the log."""
        period = parse_period(entry)
        manifest = self.with_period(period.number)
        require(period.board_id == manifest.board_id, "period entry of another board")
        require(manifest is self.with_size(index + 1), "period entry beyond its manifest's sizes")
        handover = self.handover_of(manifest)
        if handover and handover.period.number == period.number:
            proven = (handover.period, handover.checkpoint.size - 1)
            require((period, index) == proven, "not the handover entry of the proof")
        else:
            require(not period.successor, "handover entry without a proof")
            require(not (handover and period.final), "final entry of a manifest that handed over")
        return period

    def joined(self, shown):
        """What to trust once somebody has shown another chain: the longer of the two."""
        require(shown.election_id == self.election_id, "chain of another election")
        for ours, theirs in zip(self.handovers, shown.handovers, strict=False):
            require(ours == theirs, "the chains fork")
        if len(shown.manifests) <= len(self.manifests):
            return self
        if self.pending:
            following = shown.manifests[len(self.manifests)]
            require(following.board_id == self.pending.board_id, "handed to another successor")
        joined = copy(shown)
        joined.own, joined.pending = shown.manifests[-1], None  # Anybody can make a pending one.
        return joined


def check_succession(listed):
    first = listed[0]
    require(not first.succeeds, "history does not start with the first manifest")
    for before, manifest in pairwise(listed):
        require(manifest.succeeds == before.board_id + first.board_id, "succeeds another manifest")
        require(manifest.lasting == first.lasting, "origin, kinds or key pattern changed")
    keys = [key for manifest in listed for key in manifest.keys]
    require(len(keys) == len(set(keys)), "key of an earlier manifest")


def read_handover(proof, manifest, successor):
    checkpoint = signed_checkpoint(manifest, proof["checkpoint"].encode())
    require(isinstance(proof["path"], list), "path is not a list")
    entry, path = from_base64(proof["entry"]), [from_base64(each) for each in proof["path"]]
    root = climb(entry, checkpoint.size - 1, checkpoint.size, path)
    require(root == checkpoint.root, "the entry is not the checkpoint's last")
    period = parse_period(entry)
    ids = (manifest.board_id, successor.board_id)
    require((period.board_id, period.successor) == ids, "not a handover to the next manifest")
    require(1 <= period.number <= checkpoint.size, "impossible period of a handover")
    return Handover(checkpoint, period)


@reading("checkpoint")
def verify_checkpoint(chain, note):
    manifest = chain.with_size(read_note(chain.own, note)[0].size)
    checkpoint, handover = signed_checkpoint(manifest, note), chain.handover_of(manifest)
    if handover and handover.checkpoint.size == checkpoint.size:
        require(checkpoint.root == handover.checkpoint.root, "checkpoint forks from the handover")
    return checkpoint
