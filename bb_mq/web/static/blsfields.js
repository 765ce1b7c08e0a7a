// The fields of BLS12-381. The parameters are those of "Pairing-Friendly Curves"
// (draft-irtf-cfrg-pairing-friendly-curves), in its section on BLS12_381.
//
// Running times depend on the values, so none of this may ever be given a secret.

/** The draft's t, from which the prime p and the groups' order r follow. */
export const BLS_T = -(2n ** 63n + 2n ** 62n + 2n ** 60n + 2n ** 57n + 2n ** 48n + 2n ** 16n);
export const BLS_R = BLS_T ** 4n - BLS_T ** 2n + 1n;
export const BLS_P = ((BLS_T - 1n) ** 2n * BLS_R) / 3n + BLS_T;

/** The steps of square-and-multiply: the bits of a positive number, after its leading one. */
export const exponentBits = (number) => Array.from(number.toString(2).slice(1), Number);

function fieldPower(field, base, exponent) {
  let power = base;
  for (const bit of exponentBits(exponent)) {
    power = field.mul(power, power);
    if (bit) power = field.mul(power, base);
  }
  return power;
}

/** The integers modulo p. An element is a BigInt from 0 to p - 1. */
export const Fp = {
  zero: 0n,
  one: 1n,

  /** The element for any integer. */
  of(number) {
    const rest = number % BLS_P;
    return rest < 0n ? rest + BLS_P : rest;
  },

  equal: (a, b) => a === b,
  add: (a, b) => Fp.of(a + b),
  sub: (a, b) => Fp.of(a - b),
  neg: (a) => Fp.of(-a),
  mul: (a, b) => (a * b) % BLS_P,
  scale: (a, integer) => Fp.of(a * integer),

  /** By the extended Euclidean algorithm. */
  invert(a) {
    if (a === 0n) throw new RangeError("zero has no inverse");
    let [rest, nextRest, factor, nextFactor] = [BLS_P, a, 0n, 1n];
    while (nextRest !== 0n) {
      const quotient = rest / nextRest;
      const newRest = rest - quotient * nextRest;
      const newFactor = factor - quotient * nextFactor;
      rest = nextRest;
      nextRest = newRest;
      factor = nextFactor;
      nextFactor = newFactor;
    }
    return Fp.of(factor);
  },

  /** A square root, or null if there is none. The exponent works because p is 3 modulo 4. */
  sqrt(a) {
    const root = fieldPower(Fp, a, (BLS_P + 1n) / 4n);
    return Fp.mul(root, root) === a ? root : null;
  },

  /** Whether `a` is greater than its negative, which is how an encoding tells the two apart. */
  isUpper: (a) => 2n * a > BLS_P,
};

/** Fp with u, where u^2 = -1. The element a + bu is [a, b]. */
export const Fp2 = {
  zero: [0n, 0n],
  one: [1n, 0n],

  equal: ([a, b], [c, d]) => a === c && b === d,
  add: ([a, b], [c, d]) => [Fp.add(a, c), Fp.add(b, d)],
  sub: ([a, b], [c, d]) => [Fp.sub(a, c), Fp.sub(b, d)],
  neg: ([a, b]) => [Fp.neg(a), Fp.neg(b)],
  mul: ([a, b], [c, d]) => [Fp.of(a * c - b * d), Fp.of(a * d + b * c)],
  scale: ([a, b], integer) => [Fp.scale(a, integer), Fp.scale(b, integer)],
  conjugate: ([a, b]) => [a, Fp.neg(b)],
  invert: ([a, b]) => Fp2.scale([a, -b], Fp.invert(Fp.of(a * a + b * b))),

  /** A square root x + yu, or null. It solves x^2 - y^2 = a and 2xy = b. */
  sqrt([a, b]) {
    if (b === 0n) {
      const x = Fp.sqrt(a); // exactly one of a and -a is a square, unless both are zero
      return x === null ? [0n, Fp.sqrt(Fp.neg(a))] : [x, 0n];
    }
    const norm = Fp.sqrt(Fp.of(a * a + b * b)); // x^2 + y^2, or its negative
    if (norm === null) return null;
    const half = (BLS_P + 1n) / 2n;
    const x = Fp.sqrt(Fp.scale(half, a + norm)) ?? Fp.sqrt(Fp.scale(half, a - norm));
    return [x, Fp.mul(b, Fp.invert(Fp.add(x, x)))];
  },

  isUpper: ([a, b]) => Fp.isUpper(b === 0n ? a : b),
};

// Raising w^k to the power p multiplies it by the kth of these, since w^(p-1) = (1+u)^((p-1)/6).
export const FROBENIUS_FACTORS = [Fp2.one, fieldPower(Fp2, [1n, 1n], (BLS_P - 1n) / 6n)];
while (FROBENIUS_FACTORS.length < 6) {
  FROBENIUS_FACTORS.push(Fp2.mul(FROBENIUS_FACTORS.at(-1), FROBENIUS_FACTORS[1]));
}

/**
 * Fp2 with w, where w^6 = 1 + u. An element is its six coefficients, from w^0 to w^5.
 * Those with only even powers of w form the subfield Fp6.
 */
export const Fp12 = {
  one: [Fp2.one, ...Array(5).fill(Fp2.zero)],

  /** Long multiplication. Reducing modulo p is the slow part, so it comes once, at the end. */
  mul(left, right) {
    const [real, imaginary] = [Array(12).fill(0n), Array(12).fill(0n)];
    right.forEach(([c, d], j) => {
      if (c === 0n && d === 0n) return;
      left.forEach(([a, b], i) => {
        real[i + j] += a * c - b * d;
        imaginary[i + j] += a * d + b * c;
      });
    });
    return left.map((_, k) => [
      Fp.of(real[k] + real[k + 6] - imaginary[k + 6]), // w^(k+6) = (1 + u) w^k
      Fp.of(imaginary[k] + real[k + 6] + imaginary[k + 6]),
    ]);
  },

  /** The power p. */
  frobenius: (a) => a.map((term, k) => Fp2.mul(Fp2.conjugate(term), FROBENIUS_FACTORS[k])),

  /** The power p^6, which turns w into -w. */
  conjugate: (a) => a.map((term, k) => (k % 2 ? Fp2.neg(term) : term)),

  isZero: (a) => a.every((term) => Fp2.equal(term, Fp2.zero)),
  isInFp6: (a) => a.every((term, k) => k % 2 === 0 || Fp2.equal(term, Fp2.zero)),
};
