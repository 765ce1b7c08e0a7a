// What a voter typed or pasted: a key, a receipt, or a link or line with a receipt in it.

import { utf8 } from "./bytes.js";
import { Invalid } from "./errors.js";
import { parseReceipt } from "./receipt.js";

const MAX_KEY_BYTES = 1024;
const RECEIPT_VERSION = 2; // the newest
const RECEIPT = /bbr([1-9][0-9]{0,3})\.([A-Za-z0-9_-]*)/g;
// A receipt with a typo in its first five characters: the zeros before its period give it away.
const NEARLY_A_RECEIPT = /A{6}[A-Za-z0-9_-]{100}/i;
const LINE_BREAK = /[^\S\n\r\t]*[\n\r\t]\s*/g;
// With the soft hyphens, zero-width marks and direction marks that mail and PDF readers add.
const INVISIBLE = /[\u00ad\u200b-\u200f\u202a-\u202e\u2060\u2066-\u2069\ufeff]/g;

// The hyphens, dashes and minus signs that typesetting makes of "-".
const DASH = /[\u2010-\u2015\u2212\ufe58\ufe63\uff0d]/g;
const SPACES = /\p{White_Space}+/gu;

const squeeze = (text) => text.replace(INVISIBLE, "").replace(SPACES, "");

/** As keys are posted. `trim` would not do: it takes U+FEFF and leaves U+0085. */
const normaliseKey = (text) =>
  text.normalize("NFC").replace(/^\p{White_Space}+|\p{White_Space}+$/gu, "");

const isKey = (key) =>
  key !== "" && !/[\p{Cc}\p{Cs}]/u.test(key) && utf8(key).length <= MAX_KEY_BYTES;

/**
 * Returns `keys` to try in order, and the unverified `receipt` if there is one. A key may itself
 * hold spaces, or look like a receipt, so it is always tried as typed first. `fault` names the
 * verdict to give if none of the keys is on the board. `typed` is the key as it was entered.
 */
export function parseQuestion(text) {
  let fault = NEARLY_A_RECEIPT.test(squeeze(text)) ? "damaged" : null;
  for (const [, version, payload] of squeeze(text).matchAll(RECEIPT)) {
    const isKnown = Number(version) <= RECEIPT_VERSION;
    const receipt = isKnown && readReceipt(Number(version), payload);
    if (receipt) return { keys: [receipt.key], typed: receipt.key, receipt };
    fault = isKnown ? "damaged" : "newer";
  }
  const visible = text.replace(INVISIBLE, "");
  const joins = ["", " "].map((gap) => visible.replace(LINE_BREAK, gap));
  const spaced = joins.map((each) => each.replace(SPACES, " "));
  const spacings = [text, ...joins, ...spaced, squeeze(text)];
  const readings = spacings.flatMap((each) => [each, each.replace(DASH, "-")]);
  const keys = [...new Set(readings.map(normaliseKey))].filter(isKey);
  if (keys.length === 0) fault ??= squeeze(text) ? "notKey" : "empty";
  return { keys, typed: normaliseKey(text), fault };
}

function readReceipt(version, payload) {
  try {
    const receipt = parseReceipt(version, payload);
    return isKey(receipt.key) && receipt.key === normaliseKey(receipt.key) ? receipt : null;
  } catch (error) {
    if (!(error instanceof Invalid)) throw error;
    return null;
  }
}
