// Putting a question to one or more hosts. Only verified answers leave this file.

import { fetchBody } from "./bodies.js";
import { equal, fromUtf8 } from "./bytes.js";
import { verifyCheckpoint } from "./checkpoint.js";
import { Fork, Missing, NotPublished, Unavailable, isHostFailure } from "./errors.js";
import { MAX_MANIFEST_BYTES, readSuccessor } from "./history.js";
import { readNote } from "./notes.js";
import { verifyProof } from "./proof.js";
import { TiledLog } from "./tiles.js";

const MAX_PROOF_BYTES = 64 << 20;

export class Inquiry {
  /** The hosts that gave no usable answer, as `{ host, error }`. */
  failures = [];
  /** The hosts that have a valid checkpoint, newest first, as `{ host, note, log }`. */
  sources = [];
  /** Whether the peers have signed two logs or chains of which neither extends the other. */
  forked = false;
  /** The longest chain that any host has shown. It judges the checkpoints of all of them. */
  chain;

  static async open(pinned, hosts) {
    const inquiry = new Inquiry();
    inquiry.chain = pinned;
    const offers = await Promise.all(
      hosts.map((host) => inquiry.#try(host, () => inquiry.#ask(host, pinned))),
    );
    if (inquiry.forked) return Object.assign(inquiry, { chain: pinned });
    await Promise.all(
      offers.filter(Boolean).map((offer) => inquiry.#try(offer.host, () => inquiry.#add(offer))),
    );
    inquiry.sources.sort((a, b) => b.log.checkpoint.size - a.log.checkpoint.size);
    if (inquiry.sources.length > 1) await inquiry.fromNewest((source) => inquiry.#compare(source));
    return inquiry;
  }

  /** The answer for the first of the keys that has items, else for the first. Null if none. */
  lookUp(keys) {
    return this.fromNewest(async (source) => {
      let nothing;
      for (const key of keys) {
        const answer = { ...(await this.#lookUpAt(source, key)), host: source.host };
        if (answer.items.length > 0) return answer;
        nothing ??= answer;
      }
      return nothing;
    });
  }

  /** The hosts that have a valid checkpoint. */
  get hosts() {
    return this.sources.map(({ host }) => host);
  }

  /** The hosts that say that no period is published. */
  get unpublished() {
    const found = this.failures.filter(({ error }) => error instanceof NotPublished);
    return found.map(({ host }) => host);
  }

  /** An item's body. Null if no host gives one that matches its hash. */
  body(item) {
    return this.fromNewest(({ host }) => fetchBody(host, item));
  }

  /** The result of `task` at the newest source where it succeeds. Null if there is none. */
  async fromNewest(task) {
    for (const source of this.sources) {
      const result = await this.#try(source.host, () => task(source));
      if (result) return result;
    }
    return null;
  }

  /** A host's checkpoint, not yet verified. Its successors are read after it, so none is missed. */
  async #ask(host, pinned) {
    const note = await readNote(host, "checkpoint").catch(async (error) => {
      if (!(error instanceof Missing)) throw error;
      await host.read("manifest.json", MAX_MANIFEST_BYTES).catch(() => {
        throw new Unavailable("there is no board at this address");
      });
      throw new NotPublished("it has published no period yet");
    });
    try {
      // Each host starts from the pinned chain, or one that parts from another's would go unseen.
      for (let shown = pinned; ; ) {
        shown = await readSuccessor(shown, host);
        this.chain = this.chain.longer(shown);
      }
    } catch (error) {
      if (!(error instanceof Unavailable)) throw error;
      return { host, note, hitch: error instanceof Missing ? null : error };
    }
  }

  /** `hitch` is why the host's chain may be longer than could be read. */
  async #add({ host, note, hitch }) {
    const checkpoint = await verifyCheckpoint(this.chain, note).catch((error) => {
      throw hitch && isHostFailure(error) ? hitch : error;
    });
    this.sources.push({ host, note, log: new TiledLog(this.chain, host, checkpoint) });
  }

  async #compare({ log }) {
    for (const { size, root } of this.sources.map((source) => source.log.checkpoint)) {
      if (size <= log.checkpoint.size && !equal(await log.rootAt(size), root)) this.forked = true;
    }
    return true;
  }

  /** The host's proof is one small request. A host with only the static files has none. */
  async #lookUpAt({ host, note, log }, key) {
    try {
      const proof = await host.read(`v1/lookup?key=${encodeURIComponent(key)}`, MAX_PROOF_BYTES);
      const answer = await verifyProof(this.chain, fromUtf8(proof), key);
      this.chain = answer.chain;
      // A true proof from an earlier period could hide a cancellation.
      const { size, root } = answer.checkpoint;
      if (equal(root, log.checkpoint.root)) return { ...answer, log };
      if (size > log.checkpoint.size) {
        return { ...answer, log: new TiledLog(this.chain, host, answer.checkpoint) };
      }
    } catch (error) {
      if (!(error instanceof Unavailable)) throw error;
    }
    if (log.chain !== this.chain) {
      // A proof has shown a handover since this checkpoint was verified.
      log = new TiledLog(this.chain, host, await verifyCheckpoint(this.chain, note));
    }
    return { ...(await log.lookUp(key)), log };
  }

  async #try(host, task) {
    try {
      return await task();
    } catch (error) {
      if (!isHostFailure(error)) throw error;
      if (error instanceof Fork) this.forked = true;
      if (!this.failures.some((known) => known.host === host)) this.failures.push({ host, error });
      return null;
    }
  }
}
