// Key proofs. A period's entries are sorted, so a key's stand together: a proof shows that run with
// its two neighbours, and the end entry, for every period, and ties them all to one checkpoint.

import { equal, fromBase64 } from "./bytes.js";
import { verifyCheckpoint } from "./checkpoint.js";
import { parseItem, sideOf, walkPeriods } from "./entries.js";
import { Invalid, Unavailable } from "./errors.js";
import { follow } from "./history.js";
import { HASH_BYTES, leafHash, nodeHash } from "./merkle.js";

const VERSION = 2;

/**
 * All the items under `key`, and the `chain`, which the proof may have made longer than `known`.
 * Whichever key the proof says that it is for counts for nothing.
 */
export async function verifyProof(known, json, key) {
  const { note, shown, hashes, manifest } = parseProof(json);
  const chain = manifest ? await follow(known, manifest) : known;
  const checkpoint = await verifyCheckpoint(chain, note);
  if (!equal(await rootOfProof(shown, hashes, checkpoint.size), checkpoint.root)) {
    throw new Invalid("the proof does not lead to the root that the peers signed");
  }
  const entries = new Map(shown.map(({ index, entry }) => [index, entry]));
  const entryAt = (index) => {
    if (!entries.has(index)) throw new Invalid("the proof leaves out a period");
    return entries.get(index);
  };
  const periods = [];
  for await (const period of walkPeriods(chain, checkpoint.size, entryAt)) periods.push(period);

  const items = [];
  let at = 0;
  for (const period of [...periods].reverse()) {
    const run = [];
    for (; shown[at].index < period.index; at++) run.push(shown[at]);
    at++;
    items.push(...itemsOfRun(period, run, key));
  }
  return { key, items, latest: periods[0], checkpoint, chain };
}

/** The key's items in one period, if the run leaves no room for another. */
function itemsOfRun(period, run, key) {
  if (period.first === period.index) return [];
  const sides = run.map(({ entry }) => Math.sign(sideOf(entry, key)));
  const complete =
    run.length > 0 &&
    run.at(-1).index - run[0].index === run.length - 1 &&
    sides.every((side, i) => i === 0 || sides[i - 1] <= side) &&
    (run[0].index === period.first || sides[0] < 0) &&
    (run.at(-1).index === period.index - 1 || sides.at(-1) > 0);
  if (!complete) {
    throw new Invalid(`the proof does not show all that period ${period.number} holds for the key`);
  }
  const own = run.filter((_, i) => sides[i] === 0);
  return own.map(({ entry, index }) => ({ ...parseItem(entry), period, index }));
}

/** The hashes stand, from left to right, for each largest subtree in which no entry is shown. */
async function rootOfProof(shown, hashes, size) {
  let [nextEntry, nextHash] = [0, 0];
  async function node(start, stop) {
    if (nextEntry === shown.length || shown[nextEntry].index >= stop) {
      if (nextHash === hashes.length) throw new Invalid("the proof has too few hashes");
      return hashes[nextHash++];
    }
    if (stop - start === 1) return leafHash(shown[nextEntry++].entry);
    let half = 1;
    while (2 * half < stop - start) half *= 2;
    return nodeHash(await node(start, start + half), await node(start + half, stop));
  }
  const root = await node(0, size);
  if (nextEntry < shown.length || nextHash < hashes.length) {
    throw new Invalid("the proof has parts that are not in the log");
  }
  return root;
}

function parseProof(json) {
  let fields;
  try {
    fields = JSON.parse(json) ?? {};
  } catch {
    throw new Invalid("the proof is not JSON");
  }
  const { version, checkpoint, entries, hashes, manifest } = fields;
  if (Number.isInteger(version) && version > VERSION) {
    throw new Unavailable(
      `its proof is in format version ${version}; this page reads up to version ${VERSION}`,
    );
  }
  const isText = (value) => typeof value === "string";
  const rises = (each, i) =>
    Number.isSafeInteger(each?.index) && each.index > (i > 0 ? entries[i - 1].index : -1);
  const wellFormed =
    (version === 1 || (version === 2 && manifest)) &&
    isText(checkpoint) &&
    Array.isArray(entries) &&
    entries.every((each, i) => rises(each, i) && isText(each.entry)) &&
    Array.isArray(hashes) &&
    hashes.every((hash) => isText(hash) && fromBase64(hash).length === HASH_BYTES);
  if (!wellFormed) throw new Invalid("the proof is malformed");
  return {
    note: checkpoint,
    manifest: version === 2 && manifest,
    shown: entries.map(({ index, entry }) => ({ index, entry: fromBase64(entry) })),
    hashes: hashes.map(fromBase64),
  };
}
