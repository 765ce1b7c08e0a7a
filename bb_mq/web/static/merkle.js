// RFC 6962 Merkle trees over SHA-256.

import { sha256 } from "./bytes.js";

export const HASH_BYTES = 32;

export const leafHash = (entry) => sha256([0], entry);

export const nodeHash = (left, right) => sha256([1], left, right);

/** The root over leaf hashes, or over subtrees of which only the last may be smaller. */
export async function rootOf(hashes) {
  while (hashes.length > 1) {
    const parents = [];
    for (let i = 0; i < hashes.length; i += 2) {
      parents.push(i + 1 < hashes.length ? nodeHash(hashes[i], hashes[i + 1]) : hashes[i]);
    }
    hashes = await Promise.all(parents);
  }
  return hashes[0];
}
