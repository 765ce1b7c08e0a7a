// The two curves of BLS12-381, and the ZCash encoding of their points. Both are defined in
// "Pairing-Friendly Curves" (draft-irtf-cfrg-pairing-friendly-curves).

import { BLS_P, BLS_R, BLS_T, FROBENIUS_FACTORS, Fp, Fp2, exponentBits } from "./blsfields.js";
import { split, toHex } from "./bytes.js";
import { shareThread } from "./pace.js";

const COORDINATE_BYTES = 48;
const POINT_FLAGS = { compressed: 0x80, infinity: 0x40, upper: 0x20, all: 0xe0 };

export const bigIntOfBytes = (bytes) => BigInt(`0x${toHex(bytes)}`);

/**
 * The curve y^2 = x^3 + b. A point is [X, Y, Z], which stands for x = X/Z and y = Y/Z, so that
 * adding needs no division. Z is zero at infinity.
 */
class BlsCurve {
  /** An encoded x is `degree` numbers. A subclass gives `toElement` for them, and `isInSubgroup`. */
  constructor(field, b, degree) {
    Object.assign(this, { field, b, degree });
    this.threeB = field.scale(b, 3n);
    this.infinity = [field.zero, field.one, field.zero];
  }

  /**
   * The complete formulas of Renes, Costello and Batina (2016). On a curve with an odd number of
   * points, as both of ours are, they hold for equal points, opposite points and infinity too.
   */
  add([x1, y1, z1], [x2, y2, z2]) {
    const { add, sub, mul, scale } = this.field;
    const [xx, yy, zz] = [mul(x1, x2), mul(y1, y2), mul(z1, z2)];
    const xy = add(mul(x1, y2), mul(x2, y1));
    const yz = add(mul(y1, z2), mul(y2, z1));
    const xz = mul(this.threeB, add(mul(x1, z2), mul(x2, z1)));
    const [xx3, bzz3] = [scale(xx, 3n), mul(this.threeB, zz)];
    const [sum, difference] = [add(yy, bzz3), sub(yy, bzz3)];
    return [
      sub(mul(xy, difference), mul(yz, xz)),
      add(mul(sum, difference), mul(xx3, xz)),
      add(mul(yz, sum), mul(xx3, xy)),
    ];
  }

  async multiply(point, positive) {
    let total = point;
    for (const bit of exponentBits(positive)) {
      await shareThread();
      total = this.add(total, total);
      if (bit) total = this.add(total, point);
    }
    return total;
  }

  /** The point as [x, y], or null at infinity. */
  toAffine([x, y, z]) {
    const { equal, invert, mul, zero } = this.field;
    if (equal(z, zero)) return null;
    const inverse = invert(z);
    return [mul(x, inverse), mul(y, inverse)];
  }

  /** The [x, y] of a compressed point of order r. Any other bytes give null, as does infinity. */
  async decode(bytes) {
    if (bytes.length !== this.degree * COORDINATE_BYTES) return null;
    if (!(bytes[0] & POINT_FLAGS.compressed) || bytes[0] & POINT_FLAGS.infinity) return null;
    const isUpper = Boolean(bytes[0] & POINT_FLAGS.upper);
    const unflagged = Uint8Array.of(bytes[0] & ~POINT_FLAGS.all, ...bytes.subarray(1));
    const numbers = split(unflagged, COORDINATE_BYTES).map(bigIntOfBytes);
    if (numbers.some((number) => number >= BLS_P)) return null;

    await shareThread();
    const { field } = this;
    const x = this.toElement(numbers);
    const root = field.sqrt(field.add(field.mul(field.mul(x, x), x), this.b));
    if (root === null) return null;
    const y = field.isUpper(root) === isUpper ? root : field.neg(root);
    return (await this.isInSubgroup([x, y, field.one])) ? [x, y] : null;
  }
}

class SignatureCurve extends BlsCurve {
  toElement([x]) {
    return x;
  }

  async isInSubgroup(point) {
    return this.toAffine(await this.multiply(point, BLS_R)) === null;
  }
}

class KeyCurve extends BlsCurve {
  toElement([high, low]) {
    return [low, high];
  }

  /**
   * The map psi (RFC 9380, appendix G.3) multiplies a point by t only if the point is in G2
   * (Scott, 2021). Testing that takes a fifth of the additions of multiplying by r.
   */
  async isInSubgroup(point) {
    const [x, y, z] = point.map(Fp2.conjugate);
    const psi = [Fp2.mul(x, FROBENIUS_FACTORS[1]), y, Fp2.mul(z, FROBENIUS_FACTORS[3])];
    return this.toAffine(this.add(psi, await this.multiply(point, -BLS_T))) === null;
  }
}

export const CURVE_G1 = new SignatureCurve(Fp, 4n, 1);
export const CURVE_G2 = new KeyCurve(Fp2, [4n, 4n], 2);
