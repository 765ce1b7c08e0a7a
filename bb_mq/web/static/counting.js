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
    const ranked = await rank(votes, bodyOf);
    if (!ranked) return null;
    for (const vote of votes) if (vote !== ranked[0].vote) replaced.add(vote);
  }
  return replaced;
}

/** Those of one kind's votes that may count, the winner first. `votes` are in the log's order. */
async function rank(votes, bodyOf) {
  const signed = [];
  for (const vote of votes) {
    if (!vote.period.manifest.signedKinds.includes(vote.kind)) continue;
    const envelope = parseEnvelope(await bodyOf(vote));
    if (!envelope) return null;
    signed.push({ vote, ...envelope });
  }
  // A new roll may have given the key to another author, whose vote then prevails.
  const lastManifest = signed.at(-1)?.vote.period.manifest;
  const newest = signed.filter(({ vote }) => vote.period.manifest === lastManifest);
  const authors = new Set(newest.map(({ author }) => author));
  const rivals =
    signed.length > 0
      ? signed.filter(({ author }) => authors.has(author))
      : votes.map((vote) => ({ vote, counter: "" }));
  const order = ({ vote, counter }) => counter + vote.bodySha256;
  return rivals.sort((a, b) => (order(a) < order(b) ? 1 : -1));
}

/** The `author` and the `counter`, in hexadecimal of a fixed length, which sorts as numbers do. */
function parseEnvelope(body) {
  const start = body && toHex(body.subarray(0, ENVELOPE_START_BYTES));
  if (!AUTHOR_KEY_BYTES.has(start)) return null;
  const at = ENVELOPE_START_BYTES + AUTHOR_KEY_BYTES.get(start);
  const counter = toHex(body.subarray(at, at + COUNTER_BYTES));
  return { author: toHex(body.subarray(0, at)), counter };
}
