// Receipts: the peers' promise that an item is on the board by the end of a period.

import { equal, fromBase64, split, toBase64, toNumber } from "./bytes.js";
import { parseItem } from "./entries.js";
import { Invalid } from "./errors.js";
import { HASH_BYTES, leafHash, nodeHash } from "./merkle.js";
import { isSignedByGroup } from "./signatures.js";

const HINT_BYTES = 4;
const FIXED_BYTES = 66;
const MAX_BATCH_ITEMS = 4096;

/** What the text after `bbr1.` or `bbr2.` claims. Throws `Invalid` if it is malformed. */
export function parseReceipt(version, payload) {
  const base64 = payload.replaceAll("-", "+").replaceAll("_", "/");
  const whole = fromBase64(base64);
  // Version 2 puts the election's id before the fields of version 1.
  const raw = whole.subarray(version === 2 ? HINT_BYTES : 0);
  const field = (start, end) => toNumber(raw.subarray(start, end));
  const [period, size, index] = [field(4, 12), field(12, 14), field(62, 64)];
  const entryEnd = FIXED_BYTES + field(64, 66);
  const sides = siblingSides(index, size);
  const wellFormed =
    toBase64(whole).replaceAll("=", "") === base64 &&
    period > 0 &&
    index < size &&
    size <= MAX_BATCH_ITEMS &&
    raw.length === entryEnd + HASH_BYTES * sides.length;
  if (!wellFormed) throw new Invalid("the receipt is malformed");
  const entry = raw.subarray(FIXED_BYTES, entryEnd);
  return {
    ...parseItem(entry),
    period,
    entry,
    isOfSuccessor: version === 2,
    electionHint: whole.subarray(0, HINT_BYTES),
    boardHint: raw.subarray(0, HINT_BYTES),
    periodAndSize: raw.subarray(4, 14),
    signature: raw.subarray(14, 62),
    path: split(raw.subarray(entryEnd), HASH_BYTES).map((hash, i) => ({ hash, side: sides[i] })),
  };
}

/**
 * What a receipt is worth, as far as `chain` tells: "genuine", "foreign" or "forged"; "outOfTurn"
 * if its signers did not have its period; "unconfirmed" if they may have taken over since.
 */
export async function worthOf(chain, receipt) {
  const startsWith = (id, hint) => equal(id.subarray(0, HINT_BYTES), hint);
  if (!startsWith(chain.electionId, receipt.electionHint)) return "foreign";
  const due = chain.ofPeriod(receipt.period);
  const entitled = due === chain.last && chain.pending ? [due, chain.pending] : [due];
  const named = [...entitled, ...chain.manifests].find(({ boardId }) =>
    startsWith(boardId, receipt.boardHint),
  );
  if (!named) return due === chain.last ? "unconfirmed" : "forged";
  if (receipt.isOfSuccessor !== Boolean(named.succeeds)) return "forged";
  if (!(await isSignedBy(named, receipt))) return "forged";
  return entitled.includes(named) ? "genuine" : "outOfTurn";
}

async function isSignedBy(manifest, { entry, path, periodAndSize, signature }) {
  let root = await leafHash(entry);
  for (const { hash, side } of path) {
    root = await (side === "left" ? nodeHash(hash, root) : nodeHash(root, hash));
  }
  return isSignedByGroup(manifest, "receipt", [periodAndSize, root], signature);
}

export const isReceipted = (item, receipt) =>
  item.kind === receipt?.kind && item.bodySha256 === receipt.bodySha256;

/** On which side each hash of a leaf's path stands, from the leaf upwards. */
function siblingSides(index, size) {
  const sides = [];
  for (let last = size - 1; last > 0; index >>= 1, last >>= 1) {
    if ((index ^ 1) <= last) sides.push(index % 2 ? "left" : "right");
  }
  return sides;
}
