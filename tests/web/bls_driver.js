// What test_bls.py calls in the browser. Bytes and numbers cross over in hexadecimal.

import { verifyBls } from "/static/bls.js";
import { CURVE_G1, CURVE_G2 } from "/static/blscurves.js";
import { Fp2 } from "/static/blsfields.js";
import { hashToG1, mapToCurveG1 } from "/static/blshash.js";

const bytes = (hex) => Uint8Array.from(hex.match(/../g) ?? [], (pair) => parseInt(pair, 16));
const number = (hex) => BigInt(`0x${hex}`);
const shown = (numbers) => numbers?.flat().map((each) => `0x${each.toString(16)}`) ?? null;

const curveOf = (hex) => (hex.length === 96 ? CURVE_G1 : CURVE_G2);

export const ours = {
  verify: (...parts) => verifyBls(...parts.map(bytes)),
  decode: async (hex) => shown(await curveOf(hex).decode(bytes(hex))),
  hash: async (message, tag) => shown(await hashToG1(bytes(message), bytes(tag))),
  map: (element) => shown(CURVE_G1.toAffine(mapToCurveG1(number(element)))),
  sqrt: (a, b) => shown(Fp2.sqrt([number(a), number(b)])),
};

/** The same questions, put to @noble/curves. */
export async function loadNoble() {
  const { G1, G2, shortSignatures } = (await import("@noble/curves/bls12-381.js")).bls12_381;
  const coordinates = (point) => {
    const { x, y } = point.toAffine();
    return shown(typeof x === "bigint" ? [x, y] : [x.c0, x.c1, y.c0, y.c1]);
  };
  const pointOf = (hex) => {
    try {
      const point = (hex.length === 96 ? G1 : G2).Point.fromBytes(bytes(hex));
      return point.is0() ? null : point;
    } catch {
      return null;
    }
  };
  return {
    verify(key, message, signature) {
      const [keyPoint, point] = [pointOf(key), pointOf(signature)];
      if (!keyPoint || !point) return false;
      return shortSignatures.verify(point, shortSignatures.hash(bytes(message)), keyPoint);
    },
    decode: (hex) => pointOf(hex) && coordinates(pointOf(hex)),
    hash: (message, tag) => coordinates(G1.hashToCurve(bytes(message), { DST: bytes(tag) })),
  };
}

let clock = performance.now();

/**
 * Runs a check by a clock that gains 1 ms at each look, so that the machine's speed plays no part.
 * Counts those steps, and how often another task got to run between them.
 */
export async function watch(...parts) {
  const { port1, port2 } = new MessageChannel();
  const start = clock;
  const moments = new Set();
  port1.onmessage = () => {
    moments.add(clock);
    port2.postMessage(null);
  };
  port2.postMessage(null);
  performance.now = () => ++clock;
  const valid = await ours.verify(...parts);
  port1.close();
  return { valid, steps: clock - start, interruptions: moments.size };
}
