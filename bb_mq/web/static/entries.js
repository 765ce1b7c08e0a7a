// The entries of the log: items, and the ends of periods.

import { compare, equal, fromUtf8, toHex, toNumber, utf8 } from "./bytes.js";
import { Invalid, Missing } from "./errors.js";
import { HASH_BYTES } from "./merkle.js";

// The words with which an end entry may start, and how many bytes follow each.
const END_SORTS = { period: 48, final: 48, handover: 88 };

export function parseItem(entry) {
  const [key, kind, ...rest] = fromUtf8(entry.subarray(0, -HASH_BYTES)).split("\0");
  if (!key || !kind || rest.length !== 1 || rest[0]) throw new Invalid("an entry is malformed");
  return { key, kind, bodySha256: toHex(entry.subarray(-HASH_BYTES)) };
}

/** Yields the periods, newest first: each one's end entry says where the one before ends. */
export async function* walkPeriods(chain, size, entryAt) {
  let later;
  for (let index = size - 1; index >= 0; index = later.first - 1) {
    const period = periodAt(chain, await entryAt(index), index);
    if (later && (period.final || period.number !== later.number - 1)) {
      throw new Invalid(`period ${later.number} does not follow the one before it`);
    }
    yield (later = period);
  }
}

/** What an end entry says. Only that of a handover has a `successor`. */
export function parseEnd(entry) {
  for (const [sort, length] of Object.entries(END_SORTS)) {
    if (!equal(entry.subarray(0, -length), utf8(`\0${sort}\0`))) continue;
    const fields = entry.subarray(-length);
    return {
      number: toNumber(fields.subarray(0, 8)),
      first: toNumber(fields.subarray(8, 16)),
      boardId: fields.subarray(16, 48),
      final: sort === "final",
      successor: sort === "handover" ? fields.subarray(48, 80) : null,
    };
  }
  throw new Invalid("a period has no end entry");
}

/** The period whose end entry stands at `index`. Its items are those from `first` to there. */
function periodAt(chain, entry, index) {
  const { number, first, boardId, final, successor } = parseEnd(entry);
  const manifest = chain.ofPeriod(number);
  if (!equal(boardId, manifest.boardId) || manifest !== chain.ofSize(index + 1)) {
    throw new Invalid(`period ${number} is of another board, or of peers that did not have it`);
  }
  if (number < 1 || first > index || (number === 1) !== (first === 0)) {
    throw new Invalid(`the end entry of period ${number} is out of place`);
  }
  const end = chain.endOf(manifest);
  if (!end && successor) throw new Missing("it does not show to whom the board was handed");
  const fitsEnd =
    end?.period === number
      ? equal(entry, end.entry) && index + 1 === end.size
      : !(end && (successor || final));
  if (!fitsEnd) throw new Invalid(`period ${number} contradicts the handover of the board`);
  return { number, first, index, final, manifest, isHandover: successor !== null };
}

/** Negative if an item's entry sorts before all of the key's, positive if after, else zero. */
export function sideOf(entry, key) {
  const prefix = utf8(`${key}\0`);
  return compare(entry.subarray(0, prefix.length), prefix);
}
