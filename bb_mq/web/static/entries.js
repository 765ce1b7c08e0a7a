// The entries of the log: items, and the ends of periods.

import { compare, equal, fromUtf8, toHex, toNumber, utf8 } from "./bytes.js";
import { Invalid } from "./errors.js";
import { HASH_BYTES } from "./merkle.js";

const PERIOD_FIELDS_BYTES = 48;

export function parseItem(entry) {
  const [key, kind, ...rest] = fromUtf8(entry.subarray(0, -HASH_BYTES)).split("\0");
  if (!key || !kind || rest.length !== 1 || rest[0]) throw new Invalid("an entry is malformed");
  return { key, kind, bodySha256: toHex(entry.subarray(-HASH_BYTES)) };
}

/** Yields the periods, newest first: each one's end entry says where the one before ends. */
export async function* walkPeriods(manifest, size, entryAt) {
  let later;
  for (let index = size - 1; index >= 0; index = later.first - 1) {
    const period = parsePeriodEnd(manifest, await entryAt(index), index);
    if (later && (period.final || period.number !== later.number - 1)) {
      throw new Invalid(`period ${later.number} does not follow the one before it`);
    }
    yield (later = period);
  }
}

/** The period whose end entry stands at `index`. Its items are those from `first` to there. */
function parsePeriodEnd(manifest, entry, index) {
  const word = entry.subarray(0, -PERIOD_FIELDS_BYTES);
  const fields = entry.subarray(-PERIOD_FIELDS_BYTES);
  const final = equal(word, utf8("\0final\0"));
  if (!final && !equal(word, utf8("\0period\0"))) throw new Invalid("a period has no end entry");
  if (!equal(fields.subarray(16), manifest.boardId)) {
    throw new Invalid("the log is of another board");
  }
  const [number, first] = [toNumber(fields.subarray(0, 8)), toNumber(fields.subarray(8, 16))];
  if (number < 1 || first > index || (number === 1) !== (first === 0)) {
    throw new Invalid(`the end entry of period ${number} is out of place`);
  }
  return { number, first, index, final };
}

/** Negative if an item's entry sorts before all of the key's, positive if after, else zero. */
export function sideOf(entry, key) {
  const prefix = utf8(`${key}\0`);
  return compare(entry.subarray(0, prefix.length), prefix);
}
