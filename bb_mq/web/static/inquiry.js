// Putting a question to one or more hosts. Only verified answers leave this file.

import { fetchBody } from "./bodies.js";
import { equal, fromUtf8 } from "./bytes.js";
import { verifyCheckpoint } from "./checkpoint.js";
import { Missing, NotPublished, Unavailable, isHostFailure } from "./errors.js";
import { readNote } from "./notes.js";
import { verifyProof } from "./proof.js";
import { TiledLog } from "./tiles.js";

const MAX_MANIFEST_BYTES = 256 << 10;
const MAX_PROOF_BYTES = 64 << 20;

export class Inquiry {
  /** The hosts that gave no usable answer, as `{ host, error }`. */
  failures = [];
  /** The hosts that have a valid checkpoint, newest first, as `{ host, log }`. */
  sources = [];
  /** Whether the peers have signed two logs of which neither extends the other. */
  forked = false;
  #manifest;

  static async open(manifest, hosts) {
    const inquiry = new Inquiry();
    inquiry.#manifest = manifest;
    await Promise.all(hosts.map((host) => inquiry.#try(host, () => inquiry.#add(host))));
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

  async #add(host) {
    const note = await readNote(host, "checkpoint").catch(async (error) => {
      if (!(error instanceof Missing)) throw error;
      await host.read("manifest.json", MAX_MANIFEST_BYTES).catch(() => {
        throw new Unavailable("there is no board at this address");
      });
      throw new NotPublished("it has published no period yet");
    });
    const checkpoint = await verifyCheckpoint(this.#manifest, note);
    this.sources.push({ host, log: new TiledLog(this.#manifest, host, checkpoint) });
  }

  async #compare({ log }) {
    for (const { size, root } of this.sources.map((source) => source.log.checkpoint)) {
      if (size <= log.checkpoint.size && !equal(await log.rootAt(size), root)) this.forked = true;
    }
    return true;
  }

  /** The host's proof is one small request. A host with only the static files has none. */
  async #lookUpAt({ host, log }, key) {
    try {
      const proof = await host.read(`v1/lookup?key=${encodeURIComponent(key)}`, MAX_PROOF_BYTES);
      const answer = await verifyProof(this.#manifest, fromUtf8(proof), key);
      // A true proof from an earlier period could hide a cancellation.
      const { size, root } = answer.checkpoint;
      if (equal(root, log.checkpoint.root)) return { ...answer, log };
      if (size > log.checkpoint.size) {
        return { ...answer, log: new TiledLog(this.#manifest, host, answer.checkpoint) };
      }
    } catch (error) {
      if (!(error instanceof Unavailable)) throw error;
    }
    return { ...(await log.lookUp(key)), log };
  }

  async #try(host, task) {
    try {
      return await task();
    } catch (error) {
      if (!isHostFailure(error)) throw error;
      if (!this.failures.some((known) => known.host === host)) this.failures.push({ host, error });
      return null;
    }
  }
}
