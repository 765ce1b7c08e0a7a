// C2SP signed notes whose text names the board's size and root: checkpoints, and files of times.

import { equal, fromBase64, fromUtf8, sha256, utf8 } from "./bytes.js";
import { Invalid } from "./errors.js";

const MAX_NOTE_BYTES = 128 << 10;
const NOTE = /^(([^\n]+)\n([1-9][0-9]{0,14})\n([A-Za-z0-9+/]{43}=)\n)\n((?:— \S+ \S+\n)+)$/;
const KEY_ID_BYTES = 4;

/**
 * `board` is a manifest or a chain. Checks no signature: `signatureBy(key)` gives that of the key's
 * first line, if it has one.
 */
export function parseNote(board, note) {
  const [, text, origin, size, root, block] = note.match(NOTE) ?? [];
  if (!text) throw new Invalid("the checkpoint is malformed");
  if (origin !== board.origin) throw new Invalid("the checkpoint is of another board");
  const lines = block.trimEnd().split("\n").map(parseSignatureLine);
  const signatureBy = (key) =>
    lines.find(({ name, id }) => name === key.name && equal(id, key.id))?.signature;
  return { text, size: Number(size), root: fromBase64(root), signatureBy };
}

export const readNote = async (host, path) => fromUtf8(await host.read(path, MAX_NOTE_BYTES));

/** How a note's lines name a key. */
export async function noteKey(name, ...material) {
  const digest = await sha256(utf8(`${name}\n`), ...material);
  return { name, id: digest.subarray(0, KEY_ID_BYTES) };
}

export const sameHead = (one, other) => one.size === other.size && equal(one.root, other.root);

function parseSignatureLine(line) {
  const [, name, base64] = line.split(" ");
  const raw = fromBase64(base64);
  return { name, id: raw.subarray(0, KEY_ID_BYTES), signature: raw.subarray(KEY_ID_BYTES) };
}
