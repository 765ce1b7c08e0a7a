// What a voter typed or pasted: a key, a receipt, or a link or line with a receipt in it.

import { fromBase64, toNumber, utf8 } from "./bytes.js";
import { parseItem } from "./entries.js";
import { Invalid } from "./errors.js";
import { HASH_BYTES } from "./merkle.js";

const MAX_KEY_BYTES = 1024;
const RECEIPT = /bbr([1-9][0-9]{0,3})\.([A-Za-z0-9_-]*)/g;
const RECEIPT_FIXED_BYTES = 66;
const LINE_BREAK = /[^\S\n\r\t]*[\n\r\t]\s*/g;
// With the soft hyphens, zero-width marks and direction marks that mail and PDF readers add.
const INVISIBLE = /[\u00ad\u200b-\u200f\u202a-\u202e\u2060\u2066-\u2069\ufeff]/g;

const squeeze = (text) => text.replace(INVISIBLE, "").replace(/\p{White_Space}/gu, "");

/** As keys are posted. `trim` would not do: it takes U+FEFF and leaves U+0085. */
export const normaliseKey = (text) =>
  text.normalize("NFC").replace(/^\p{White_Space}+|\p{White_Space}+$/gu, "");

const isKey = (key) =>
  key !== "" && !/[\p{Cc}\p{Cs}]/u.test(key) && utf8(key).length <= MAX_KEY_BYTES;

/**
 * Returns `keys` to try in order, and the `receipt` if there is one. A key may itself hold
 * spaces, or look like a receipt, so it is always tried as typed first. `fault` says why there
 * is no answer to give if none of the keys is on the board.
 */
export function parseQuestion(text) {
  let fault;
  for (const [, version, payload] of squeeze(text).matchAll(RECEIPT)) {
    try {
      const receipt = parseReceipt(version, payload);
      return { keys: [receipt.key], receipt };
    } catch (error) {
      if (!(error instanceof Invalid)) throw error;
      fault = error.message;
    }
  }
  const visible = text.replace(INVISIBLE, "");
  const readings = [
    text,
    visible.replace(LINE_BREAK, ""),
    visible.replace(LINE_BREAK, " "),
    squeeze(text),
  ];
  const keys = [...new Set(readings.map(normaliseKey))].filter(isKey);
  if (keys.length === 0) {
    fault ??= squeeze(text)
      ? "This is too long for a key, or has characters that no key has."
      : "Enter a ballot’s key, or paste a receipt.";
  }
  return { keys, fault };
}

/** What a receipt claims. Its threshold signature is BLS, which WebCrypto cannot check. */
function parseReceipt(version, payload) {
  if (version !== "1") {
    throw new Invalid(`This receipt is in format version ${version}; this page reads version 1.`);
  }
  try {
    const raw = fromBase64(payload.replaceAll("-", "+").replaceAll("_", "/"));
    const field = (start, end) => toNumber(raw.subarray(start, end));
    const [period, size, index] = [field(4, 12), field(12, 14), field(62, 64)];
    const entryEnd = RECEIPT_FIXED_BYTES + field(64, 66);
    if (period > 0 && index < size && raw.length === entryEnd + HASH_BYTES * depth(index, size)) {
      const item = parseItem(raw.subarray(RECEIPT_FIXED_BYTES, entryEnd));
      if (isKey(item.key) && item.key === normaliseKey(item.key)) {
        return { ...item, period, boardHint: raw.subarray(0, 4) };
      }
    }
  } catch (error) {
    if (!(error instanceof Invalid)) throw error;
  }
  throw new Invalid("This receipt is cut short or altered. Copy all of it, and try again.");
}

/** How many hashes are on the path from a leaf to its root. */
function depth(index, size) {
  let hashes = 0;
  for (let last = size - 1; last > 0; index >>= 1, last >>= 1) {
    if ((index ^ 1) <= last) hashes += 1;
  }
  return hashes;
}
