// The bodies of published items. Each is checked against the hash in its entry.

import { sha256, split, toHex, toNumber } from "./bytes.js";
import { Invalid, orNothing } from "./errors.js";

const MAX_BODY_BYTES = 16 << 20;
const BODIES_IN_A_FILE = 1024;
const LENGTH_BYTES = 4;

/** By the host's route if it has one, and else from the board's files. */
export async function fetchBody(host, item) {
  const query = `key=${encodeURIComponent(item.key)}&sha256=${item.bodySha256}`;
  const byRoute = async () => verified(item, await host.read(`v1/body?${query}`, MAX_BODY_BYTES));
  return (await orNothing(byRoute)) ?? verified(item, await fromFile(host, item));
}

async function fromFile(host, { period, index }) {
  const position = index - period.first;
  const [file, place] = [Math.floor(position / BODIES_IN_A_FILE), position % BODIES_IN_A_FILE];
  const count = Math.min(BODIES_IN_A_FILE, period.index - period.first - file * BODIES_IN_A_FILE);
  const path = `bodies/${period.number}/${file}`;
  const table = await host.readRange(path, 0, LENGTH_BYTES * (place + 1));
  const lengths = split(table, LENGTH_BYTES).map(toNumber);
  if (lengths.some((length) => length > MAX_BODY_BYTES)) throw new Invalid(`${path} is malformed`);
  const length = lengths.pop();
  const start = lengths.reduce((sum, each) => sum + each, LENGTH_BYTES * count);
  return length > 0 ? host.readRange(path, start, length) : new Uint8Array();
}

async function verified(item, body) {
  if (toHex(await sha256(body)) === item.bodySha256) return body;
  throw new Invalid("a body does not match its hash");
}
