// The manifests that have had the board, and whose signature counts for what.
// See "Handovers" in docs/formats.md.

import { equal } from "./bytes.js";
import { Fork, Invalid } from "./errors.js";
import { sameHead } from "./notes.js";

export class Chain {
  /**
   * Each of `handovers` has the manifests `from` and `to`, and the `period`, `size`, `root` and
   * `entry` with which `from` ended. `pending` is a successor that may have taken over since.
   */
  constructor(first, handovers = [], pending = null) {
    this.handovers = handovers;
    this.pending = pending;
    this.manifests = [first, ...handovers.map(({ to }) => to)];
    this.last = this.manifests.at(-1);
    this.origin = first.origin;
    this.electionId = first.boardId;
  }

  ofPeriod(number) {
    return this.handovers.find(({ period }) => number <= period)?.from ?? this.last;
  }

  ofSize(entries) {
    return this.handovers.find(({ size }) => entries <= size)?.from ?? this.last;
  }

  /** The handover that ended a manifest's turn, if one is known. */
  endOf(manifest) {
    return this.handovers.find(({ from }) => from === manifest);
  }

  /** Whether a handover proves that more is published than this checkpoint has. */
  supersedes(checkpoint) {
    return this.handovers.some(({ size }) => size > checkpoint.size);
  }

  with(handover) {
    return new Chain(this.manifests[0], [...this.handovers, handover]);
  }

  /** The longer of this chain and a sound one of the same election. Throws `Fork` if they part. */
  longer(shown) {
    const known = this.handovers.length;
    if (shown.handovers.slice(0, known).some((each, i) => !sameHead(each, this.handovers[i]))) {
      throw new Fork("the board was handed over twice by the same peers");
    }
    if (shown.handovers.length <= known) return this;
    if (this.pending && !equal(shown.handovers[known].to.boardId, this.pending.boardId)) {
      throw new Invalid("the board was handed to another successor than this page's manifest");
    }
    return shown;
  }
}
