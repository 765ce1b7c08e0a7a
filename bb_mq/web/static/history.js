// Reading a manifest's history: the one that is pinned in this page, and those that hosts show.

import { equal, fromBase64, fromUtf8, toHex } from "./bytes.js";
import { Chain } from "./chain.js";
import { verifyCheckpoint } from "./checkpoint.js";
import { parseEnd } from "./entries.js";
import { Invalid } from "./errors.js";
import { loadManifest, manifestText } from "./manifest.js";
import { HASH_BYTES, leafHash, nodeHash } from "./merkle.js";
import { parseNote, sameHead } from "./notes.js";
import { shareThread } from "./pace.js";

export const MAX_MANIFEST_BYTES = 256 << 10;

/** The one thing that the page trusts. `page.py` has checked it, and says what form it has. */
export async function pinnedChain({ manifests, handovers }) {
  const all = await Promise.all(manifests.map(loadManifest));
  const known = handovers.map(({ period, size, root, entry }, i) => ({
    from: all[i],
    to: all[i + 1],
    period,
    size,
    root: fromBase64(root),
    entry: fromBase64(entry),
  }));
  return new Chain(all[0], known, all[known.length + 1]);
}

/** `known` with one more handover. Throws `Missing` if the host has none. */
export async function readSuccessor(known, host) {
  const path = `successors/${toHex(known.last.boardId)}.json`;
  const text = fromUtf8(await host.read(path, MAX_MANIFEST_BYTES));
  let fields;
  try {
    fields = JSON.parse(text);
  } catch {
    throw new Invalid(`${path} is not JSON`);
  }
  const chain = await follow(known, fields);
  if (chain.handovers.length !== known.handovers.length + 1) {
    throw new Invalid(`${path} is not the next manifest`);
  }
  return chain;
}

/** The longer of `known` and the chain of `fields`, a successor with every proof, from a host. */
export async function follow(known, fields) {
  const history = fields?.history;
  if (!Array.isArray(history)) throw new Invalid("a successor has no history");
  if (manifestText(fields).length > MAX_MANIFEST_BYTES) throw new Invalid("a manifest is too long");
  const [first, ...later] = [...history.map((link) => link?.manifest), fields];
  let chain = new Chain(await loadManifest(first));
  if (!equal(chain.electionId, known.electionId)) {
    throw new Invalid("the manifest that is shown is of another board");
  }
  const keys = new Set(chain.last.allKeys);
  for (const [i, link] of history.entries()) {
    await shareThread();
    const next = await loadManifest(later[i]);
    checkSuccession(chain, next, keys);
    chain = chain.with(await verifyHandover(chain, next, link, known.handovers[i]));
  }
  return known.longer(chain);
}

/** `keys` are those of the chain so far, and gain those of `next`. */
function checkSuccession({ last, electionId }, next, keys) {
  const { previous, first } = next.succeeds ?? {};
  if (!previous || !equal(previous, last.boardId) || !equal(first, electionId)) {
    throw new Invalid("a manifest does not succeed the one before it");
  }
  if (!equal(next.lasting, last.lasting)) {
    throw new Invalid("a successor changes the origin, the kinds or the key pattern");
  }
  const expected = keys.size + next.allKeys.length - Number(next.threshold === 1);
  for (const key of next.allKeys) keys.add(key);
  // With a threshold of 1, the one peer's share is the group's key.
  if (keys.size < expected) throw new Invalid("a successor uses a key twice, or an old one");
}

/** `known` is the handover at this place in the trusted chain, whose signatures need no check. */
async function verifyHandover(chain, to, { checkpoint, entry: encoded, path }, known) {
  const isText = (value) => typeof value === "string";
  if (!Array.isArray(path) || ![checkpoint, encoded, ...path].every(isText)) {
    throw new Invalid("a successor lacks the proof that it has taken over");
  }
  const { size, root } = parseNote(chain, checkpoint);
  const [from, entry, before] = [chain.last, fromBase64(encoded), chain.handovers.at(-1)];
  const { number: period, boardId, successor } = parseEnd(entry);
  if (!successor || !equal(boardId, from.boardId) || !equal(successor, to.boardId)) {
    throw new Invalid("a handover's entry does not name its two manifests");
  }
  if (period <= (before?.period ?? 0) || period > size || size <= (before?.size ?? 0)) {
    throw new Invalid("a handover does not end a period of the manifest before");
  }
  if (!(await isLastEntry(entry, path, size, root))) {
    throw new Invalid("a handover's entry is not the last of its checkpoint");
  }
  const isKnown = known && sameHead(known, { size, root }) && equal(known.entry, entry);
  if (!isKnown) await verifyCheckpoint(chain, checkpoint);
  return { from, to, period, size, root, entry };
}

/** The last leaf has a sibling for each 1 in its index, and all of them are on its left. */
async function isLastEntry(entry, path, size, root) {
  if (path.length !== (size - 1).toString(2).replaceAll("0", "").length) return false;
  let hash = await leafHash(entry);
  for (const sibling of path.map(fromBase64)) {
    if (sibling.length !== HASH_BYTES) return false;
    hash = await nodeHash(sibling, hash);
  }
  return equal(hash, root);
}
