// Hashing to G1 by RFC 9380, with its suite BLS12381G1_XMD:SHA-256_SSWU_RO_ (section 8.8.1).

import { CURVE_G1, bigIntOfBytes } from "./blscurves.js";
import { BLS_T, Fp } from "./blsfields.js";
import { concat, sha256, split } from "./bytes.js";
import { shareThread } from "./pace.js";

// The suite maps to another curve, y^2 = x^3 + Ax + B, and from there to ours by an isogeny.
const SSWU_A =
  0x144698a3b8e9433d693a02c96d4982b0ea985383ee66a8d8e8981aefd881ac98936f8da0e0f97f5cf428082d584c1dn;
const SSWU_B =
  0x12e2908d11688030018b12e8753eee3b2016c1f0f24f4070a0b9c14fcef35ef55a23215a316ceaa5d1cc48e98e172be0n;
const SSWU_Z = 11n;

// The isogeny is fixed by the ten points of order 11 that it sends to infinity. These are their x
// coordinates: the roots of x_den in the RFC's appendix E.2. They replace its table of constants.
const ISOGENY_KERNEL = [
  0x010ef325dd1e98bdf0d97a4c6b7f968ed7f31f2fbff088acb39d5319cfc261ea18773405f325612742f0c5d90634bcf4n,
  0x0d7f2d0d03ae035321eed4c1479d13251abf0e9a96479623eb5380b575e319851fb5e5a8b43b9c1a46880f54bf2b2f7cn,
  0x105249b4cac630ce5aa18e6c1189a18c82019b4e12e491fbac012c259ca3a67f638560b8bb416af02a4724385ed0fc8en,
  0x140d41735b10ce710727cd9356905701a2b866b803baa468948b7f423ddcc560c9a8f1cd5f8ed4297c37464fb8bfe4a7n,
  0x1665a9c648e78314490a94f654d9b1039ab85847223bfaed9aa54f0f07736d122d1ceca1ac0e9123e753fde16e97c3d7n,
];

/** hash_to_curve (section 3), as [x, y], or null at infinity. `tag` has at most 255 bytes. */
export async function hashToG1(message, tag) {
  let sum = CURVE_G1.infinity;
  for (const element of await hashToFp(message, tag)) {
    await shareThread();
    sum = CURVE_G1.add(sum, mapToCurveG1(element));
  }
  return CURVE_G1.toAffine(await CURVE_G1.multiply(sum, 1n - BLS_T)); // clears the cofactor
}

/** hash_to_field (section 5.2): two elements, from 128 bytes of expand_message_xmd (5.3.1). */
async function hashToFp(message, tag) {
  const suffix = concat([tag, [tag.length]]);
  const seed = await sha256(new Uint8Array(64), message, [0, 128, 0], suffix);
  const blocks = [await sha256(seed, [1], suffix)];
  while (blocks.length < 4) {
    const mixed = blocks.at(-1).map((byte, i) => byte ^ seed[i]);
    blocks.push(await sha256(mixed, [blocks.length + 1], suffix));
  }
  return split(concat(blocks), 64).map((bytes) => Fp.of(bigIntOfBytes(bytes)));
}

/** map_to_curve (section 6.6.3), as [X, Y, Z]. */
export const mapToCurveG1 = (element) => applyIsogeny(simplifiedSwu(element));

const sswuYSquared = (x) => Fp.of(x ** 3n + SSWU_A * x + SSWU_B);

/** Section 6.6.2. Of two candidates for x, the second is on the curve if the first is not. */
function simplifiedSwu(u) {
  const zuu = Fp.of(SSWU_Z * u * u);
  const d = Fp.of(zuu * zuu + zuu);
  let x = Fp.mul(SSWU_B * (d + 1n), Fp.invert(Fp.scale(SSWU_A, d === 0n ? SSWU_Z : -d)));
  let y = Fp.sqrt(sswuYSquared(x));
  if (y === null) {
    x = Fp.mul(zuu, x);
    y = Fp.sqrt(sswuYSquared(x));
  }
  return [x, y % 2n === u % 2n ? y : Fp.neg(y)];
}

/** Velu's formulas: the new x is a rational function of x, and y is scaled by its derivative. */
function applyIsogeny([x, y]) {
  if (ISOGENY_KERNEL.includes(x)) return CURVE_G1.infinity;
  let [image, derivative] = [x, 1n];
  for (const pole of ISOGENY_KERNEL) {
    const [v, u] = [6n * pole * pole + 2n * SSWU_A, 4n * sswuYSquared(pole)];
    const inverse = Fp.invert(Fp.sub(x, pole));
    image += (v + u * inverse) * inverse;
    derivative -= (v + 2n * u * inverse) * inverse * inverse;
  }
  // That is a point of y^2 = x^3 + 4 * 11^6. Dividing x by 11^2 and y by 11^3 gives one of ours.
  return [Fp.of(11n * image), Fp.of(y * derivative), 11n ** 3n];
}
