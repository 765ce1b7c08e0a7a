// Which vote counts. This must agree with `board/proving/counting.py`.

import { toHex } from "./bytes.js";

const MAX_RANKED_VOTES = 100; // each takes a download
const ENVELOPE_START_BYTES = 5;
const AUTHOR_KEY_BYTES = new Map([
  ["6262650101", 32], // "bbe", version 1, Ed25519
  ["6262650102", 33], // the same with P-256
]);
const COUNTER_BYTES = 8;

export const isVote = (manifest, kind) => kind === "vote" || manifest.latestKinds.includes(kind);

/** Whether the board's rules say which item of this kind counts. */
export const isCounted = (manifest, kind) =>
  manifest.latestKinds.includes(kind) || (kind === "vote" && manifest.clashes.vote.includes(kind));

/** A cancellation or an audit voids every vote under its key, later ones too. */
export const isVoid = (items) => items.some(({ kind }) => kind === "cancel" || kind === "audit");

/**
 * The votes that another has replaced, as a Set. Null if that cannot be told, because `bodyOf` gave
 * no body for one of them.
 */
export async function replacedVotes(manifest, items, bodyOf) {
  const replaced = new Set();
  for (const kind of isVoid(items) ? [] : manifest.latestKinds) {
    const votes = items.filter((item) => item.kind === kind);
    if (votes.length < 2) continue;
    if (votes.length > MAX_RANKED_VOTES) return null;
    const ranked = [];
    for (const vote of votes) {
      const counter = counterOf(await bodyOf(vote));
      if (!counter) return null;
      ranked.push({ vote, rank: counter + vote.bodySha256 });
    }
    ranked.sort((a, b) => (a.rank < b.rank ? 1 : -1));
    for (const { vote } of ranked.slice(1)) replaced.add(vote);
  }
  return replaced;
}

/** In hexadecimal of a fixed length, which sorts as the number does. */
function counterOf(envelope) {
  const start = envelope && toHex(envelope.subarray(0, ENVELOPE_START_BYTES));
  if (!AUTHOR_KEY_BYTES.has(start)) return null;
  const at = ENVELOPE_START_BYTES + AUTHOR_KEY_BYTES.get(start);
  return toHex(envelope.subarray(at, at + COUNTER_BYTES));
}
