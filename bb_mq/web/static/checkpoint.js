// Checkpoints: the size and root of the board at the end of a period.

import { equal, utf8 } from "./bytes.js";
import { Invalid } from "./errors.js";
import { parseNote } from "./notes.js";
import { isSignedByGroup, isSignedByPeer } from "./signatures.js";

/** The size, root and signers of a note signed by t peers and the group that have its size. */
export async function verifyCheckpoint(chain, note) {
  const { text, size, root, signatureBy } = parseNote(chain, note);
  const manifest = chain.ofSize(size);
  const end = chain.endOf(manifest);
  if (end?.size === size && !equal(end.root, root)) {
    throw new Invalid("the checkpoint is not the one with which the board was handed over");
  }
  const signers = [];
  // Going by peer, and not by line, counts each peer once.
  for (const peer of manifest.peers) {
    const signature = signatureBy(peer.noteKey);
    if (!signature) continue;
    if (!(await isSignedByPeer(peer, text, signature))) {
      throw new Invalid(`the checkpoint has a bad signature in the name of ${peer.name}`);
    }
    signers.push(peer.name);
  }
  if (signers.length < manifest.threshold) {
    throw new Invalid(
      `the checkpoint is signed by ${signers.length} of the peers that have the board, ` +
        `and needs ${manifest.threshold}`,
    );
  }
  const joint = signatureBy(manifest.groupNoteKey);
  if (!joint || !(await isSignedByGroup(manifest, "checkpoint", [utf8(text)], joint))) {
    throw new Invalid("the checkpoint has no valid threshold signature");
  }
  return { size, root, signers };
}
