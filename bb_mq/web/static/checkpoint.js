// Checkpoints: C2SP signed notes that name the board's size and root.

import { equal, fromBase64, utf8 } from "./bytes.js";
import { Invalid } from "./errors.js";

const NOTE = /^(([^\n]+)\n([1-9][0-9]{0,14})\n([A-Za-z0-9+/]{43}=)\n)\n((?:— \S+ \S+\n)+)$/;
const KEY_ID_BYTES = 4;

/** The size, root and signers of a note that t of the manifest's peers signed. */
export async function verifyCheckpoint(manifest, note) {
  const [, text, origin, size, root, block] = note.match(NOTE) ?? [];
  if (!text) throw new Invalid("the checkpoint is malformed");
  if (origin !== manifest.origin) throw new Invalid("the checkpoint is of another board");

  const lines = block.trimEnd().split("\n").map(parseSignatureLine);
  const signers = [];
  // Going by peer, and not by line, counts each peer once.
  for (const peer of manifest.peers) {
    const line = lines.find(({ name, id }) => name === peer.noteName && equal(id, peer.noteId));
    if (!line) continue;
    if (!(await crypto.subtle.verify("Ed25519", peer.verifier, line.signature, utf8(text)))) {
      throw new Invalid(`the checkpoint has a bad signature in the name of ${peer.name}`);
    }
    signers.push(peer.name);
  }
  if (signers.length < manifest.threshold) {
    throw new Invalid(
      `the checkpoint is signed by ${signers.length} of this board's peers, ` +
        `and needs ${manifest.threshold}`,
    );
  }
  return { size: Number(size), root: fromBase64(root), signers };
}

function parseSignatureLine(line) {
  const [, name, base64] = line.split(" ");
  const raw = fromBase64(base64);
  return { name, id: raw.subarray(0, KEY_ID_BYTES), signature: raw.subarray(KEY_ID_BYTES) };
}
