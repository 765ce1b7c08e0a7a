// The two sorts of signature: a peer's own, and the threshold signature of the group.

import { verifyBls } from "./bls.js";
import { concat, tag, toHex, utf8 } from "./bytes.js";

// One question meets the same checkpoint several times, and a pairing is slow.
const groupChecks = new Map();

export const isSignedByPeer = (peer, text, signature) =>
  crypto.subtle.verify("Ed25519", peer.verifier, signature, utf8(text));

/** `purpose` is the name in the message's tag, and `parts` are what follows the board id. */
export function isSignedByGroup(manifest, purpose, parts, signature) {
  const message = concat([tag(purpose), manifest.boardId, ...parts]);
  const name = `${toHex(message)} ${toHex(signature)}`;
  if (!groupChecks.has(name)) {
    groupChecks.set(name, verifyBls(manifest.groupKey, message, signature));
  }
  return groupChecks.get(name);
}
