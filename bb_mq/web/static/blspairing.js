// The optimal ate pairing of BLS12-381 (draft-irtf-cfrg-pairing-friendly-curves), as far as it
// takes to tell whether two pairings are equal. Points are [x, y], and have order r.
//
// The pairing ends by raising to the power (p^12 - 1)/r, which turns every nonzero element of a
// subfield into 1. So such factors do not matter, and the code drops them wherever that is simpler.

import { BLS_T, Fp, Fp12, Fp2, exponentBits } from "./blsfields.js";
import { shareThread } from "./pace.js";

/**
 * The part of Miller's loop that depends only on the point of G2, and so can be kept: for each bit
 * of t, the tangent that doubles the running total, and the chord that adds the point, if any.
 */
export async function millerLines(point) {
  const { add, sub, mul, scale, invert } = Fp2;
  let [x, y] = point;
  const follow = (slope, otherX) => {
    const intercept = sub(y, mul(slope, x));
    x = sub(mul(slope, slope), add(x, otherX));
    y = Fp2.neg(add(mul(slope, x), intercept));
    return { slope, intercept };
  };
  const steps = [];
  // No divisor is zero, since the total stays a multiple of the point by far less than r.
  for (const bit of exponentBits(-BLS_T)) {
    await shareThread();
    const lines = [follow(mul(scale(mul(x, x), 3n), invert(add(y, y))), x)];
    if (bit) lines.push(follow(mul(sub(y, point[1]), invert(sub(x, point[0]))), point[0]));
    steps.push(lines);
  }
  return steps;
}

/** Whether e(a, A) = e(b, B), given the points a and b of G1 and the `millerLines` of A and B. */
export async function pairingsEqual(a, linesOfA, b, linesOfB) {
  const minusB = [b[0], Fp.neg(b[1])];
  let product = Fp12.one; // for e(a, A) e(-b, B), inverted because t is negative
  for (let step = 0; step < linesOfA.length; step++) {
    await shareThread();
    product = Fp12.mul(product, product);
    for (const line of linesOfA[step]) product = Fp12.mul(product, millerLineAt(line, a));
    for (const line of linesOfB[step]) product = Fp12.mul(product, millerLineAt(line, minusB));
  }
  return finalPowerIsOne(product);
}

/** G2's curve is a twist: its (x, y) stands for (x/w^2, y/w^3). The value is scaled by w^3. */
function millerLineAt({ slope, intercept }, [x, y]) {
  const { zero } = Fp2;
  return [Fp2.neg(intercept), zero, Fp2.scale(slope, -x), [y, 0n], zero, zero];
}

/**
 * Whether f^((p^12 - 1)/r) = 1. The exponent is (p^6 - 1)(p^2 + 1)h, where
 *
 *     3h = (t - 1)^2 (t + p) (t^2 + p^2 - 1) + 3
 *
 * (Hayashida, Hayasaka and Teruya, 2020). Using 3h changes no answer, as 3 does not divide r.
 * The power p^6 - 1 is 1 for just the nonzero elements of Fp6, so it is left to the end as that test.
 * Until then the conjugate serves as the inverse, from which it differs by a factor in Fp6.
 */
async function finalPowerIsOne(f) {
  const { mul, frobenius, conjugate: inverse } = Fp12;
  const base = mul(frobenius(frobenius(f)), f);
  let power = mul(await fp12ToTheT(base), inverse(base));
  power = mul(await fp12ToTheT(power), inverse(power));
  power = mul(await fp12ToTheT(power), frobenius(power));
  const toTheTSquared = await fp12ToTheT(await fp12ToTheT(power));
  power = mul(mul(toTheTSquared, frobenius(frobenius(power))), inverse(power));
  power = mul(power, mul(mul(base, base), base));
  return Fp12.isInFp6(power) && !Fp12.isZero(power);
}

/** The power t, up to a factor in Fp6. */
async function fp12ToTheT(base) {
  let power = base;
  for (const bit of exponentBits(-BLS_T)) {
    await shareThread();
    power = Fp12.mul(power, power);
    if (bit) power = Fp12.mul(power, base);
  }
  return Fp12.conjugate(power);
}
