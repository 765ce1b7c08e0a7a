// A checkpoint's fingerprint: 160 bits in Crockford's base 32, as `bb-mq close` prints it.

import { sha256, tag, toBase64, utf8 } from "./bytes.js";

const ALPHABET = "0123456789ABCDEFGHJKMNPQRSTVWXYZ";
const FINGERPRINT_BYTES = 20;

export async function fingerprintOf(chain, { size, root }) {
  const text = `${chain.origin}\n${size}\n${toBase64(root)}\n`;
  const digest = await sha256(tag("fingerprint"), chain.electionId, utf8(text));
  const bits = Array.from(digest.subarray(0, FINGERPRINT_BYTES), (byte) =>
    byte.toString(2).padStart(8, "0"),
  );
  const symbols = bits.join("").replace(/.{5}/g, (five) => ALPHABET[parseInt(five, 2)]);
  return symbols.match(/.{4}/g).join("-");
}
