// Checks the board's threshold signatures, which are ordinary BLS signatures on BLS12-381:
// 48 bytes in G1, under a key of 96 bytes in G2. See "Threshold signatures" in docs/formats.md.

import { CURVE_G1, CURVE_G2 } from "./blscurves.js";
import { hashToG1 } from "./blshash.js";
import { millerLines, pairingsEqual } from "./blspairing.js";
import { toHex, utf8 } from "./bytes.js";

const BLS_DOMAIN_TAG = utf8("BLS_SIG_BLS12381G1_XMD:SHA-256_SSWU_RO_NUL_");

// The base point BP' of draft-irtf-cfrg-pairing-friendly-curves.
const G2_GENERATOR = [
  [
    0x024aa2b2f08f0a91260805272dc51051c6e47ad4fa403b02b4510b647ae3d1770bac0326a805bbefd48056c8c121bdb8n,
    0x13e02b6052719f607dacd3a088274f65596bd0d09920b61ab5da61bbdc7f5049334cf11213945d57e5ac7d055d042b7en,
  ],
  [
    0x0ce5d527727d6e118cc9cdc6da2e351aadfd9baa8cbdd3a76d429a695160d12c923ac9cc3baca289e193548608b82801n,
    0x0606c4a02ea734cc32acd2b02bc28b99cb3e287e85a763af267492ab572e99ab3f370d275cec1da1aaa9075ff05f79ben,
  ],
];

// Both hold promises, so that checks which run at the same time share the work.
let blsGeneratorLines;
let blsLastKey; // nearly all checks are under the key of the peers that have the board

/**
 * Whether `signature` is the key's signature of `message`. It is not if either point is malformed,
 * off its curve, outside the subgroup or at infinity. The page stays responsive meanwhile.
 *
 * All three are Uint8Array. Hashing needs WebCrypto: without it this throws, and gives no verdict.
 */
export async function verifyBls(publicKey, message, signature) {
  if (![publicKey, message, signature].every((bytes) => bytes instanceof Uint8Array)) return false;
  const keyLines = await blsKeyLines(publicKey);
  const point = keyLines && (await CURVE_G1.decode(signature));
  const hashed = point && (await hashToG1(message, BLS_DOMAIN_TAG));
  if (!hashed) return false;
  blsGeneratorLines ??= millerLines(G2_GENERATOR);
  return pairingsEqual(point, await blsGeneratorLines, hashed, keyLines);
}

/** What the pairing needs of a key, or null if the key is not valid. */
function blsKeyLines(publicKey) {
  const hex = toHex(publicKey);
  if (blsLastKey?.hex !== hex) {
    const lines = CURVE_G2.decode(publicKey).then((point) => point && millerLines(point));
    blsLastKey = { hex, lines };
  }
  return blsLastKey.lines;
}
