// The log, read from its static files (C2SP tlog-tiles) and checked against one checkpoint.

import { equal, split, toNumber } from "./bytes.js";
import { parseItem, sideOf, walkPeriods } from "./entries.js";
import { Invalid, Missing } from "./errors.js";
import { HASH_BYTES, leafHash, rootOf } from "./merkle.js";

const TILE_WIDTH = 256;
const MAX_TILE_BYTES = 300_000; // a bundle of the longest entries

export class TiledLog {
  #host;
  #tiles = new Map();
  #edgeChecked;

  constructor(chain, host, checkpoint) {
    this.chain = chain;
    this.#host = host;
    this.checkpoint = checkpoint;
  }

  /** Newest first. */
  periods() {
    return walkPeriods(this.chain, this.checkpoint.size, (index) => this.#entry(index));
  }

  /** The same answer as a host's proof gives, by a binary search in each period. */
  async lookUp(key) {
    const periods = [];
    for await (const period of this.periods()) periods.unshift(period);
    const items = [];
    for (const period of periods) items.push(...(await this.#search(period, key)));
    return { key, items, latest: periods.at(-1), checkpoint: this.checkpoint };
  }

  /** The root that the log had when it was `size` entries long. */
  rootAt(size) {
    return edgeRoot(size, (level, number) => this.#verified(level, number));
  }

  /** The size and root of the log at the end of a period. */
  async headOf({ index }) {
    return { size: index + 1, root: await this.rootAt(index + 1) };
  }

  async #search(period, key) {
    let [low, high] = [period.first, period.index];
    while (low < high) {
      const middle = Math.floor((low + high) / 2);
      if (sideOf(await this.#entry(middle), key) < 0) low = middle + 1;
      else high = middle;
    }
    const items = [];
    for (let entry; low < period.index && !sideOf((entry = await this.#entry(low)), key); low++) {
      items.push({ ...parseItem(entry), period, index: low });
    }
    return items;
  }

  async #entry(index) {
    const { entries } = await this.#verified(0, Math.floor(index / TILE_WIDTH));
    return entries[index % TILE_WIDTH];
  }

  /** A full tile must hash to its place in the tile above; the partial ones, to the root. */
  async #verified(level, number) {
    const tile = await this.#unverified(level, number);
    if (tile.hashes.length === TILE_WIDTH) await (tile.checked ??= this.#checkFull(tile));
    else await (this.#edgeChecked ??= this.#checkEdge());
    return tile;
  }

  async #checkFull({ level, number, hashes }) {
    const above = await this.#verified(level + 1, Math.floor(number / TILE_WIDTH));
    if (!equal(await rootOf(hashes), above.hashes[number % TILE_WIDTH])) {
      throw new Invalid(`${tilePath(level, number, TILE_WIDTH)} does not match the checkpoint`);
    }
  }

  async #checkEdge() {
    const { size, root } = this.checkpoint;
    if (!equal(await edgeRoot(size, (level, number) => this.#unverified(level, number)), root)) {
      throw new Invalid("the newest tiles do not match the checkpoint");
    }
  }

  #unverified(level, number) {
    const name = `${level}/${number}`;
    if (!this.#tiles.has(name)) this.#tiles.set(name, this.#fetch(level, number));
    return this.#tiles.get(name);
  }

  /** For level 0 the entry bundle is fetched, since the hashes follow from it. */
  async #fetch(level, number) {
    const inLevel = Math.floor(this.checkpoint.size / TILE_WIDTH ** level);
    const width = Math.min(TILE_WIDTH, inLevel - number * TILE_WIDTH);
    const path = tilePath(level, number, width);
    const bytes = await this.#host.read(path, MAX_TILE_BYTES).catch((error) => {
      // A host may drop a partial tile once it has the full one.
      if (!(error instanceof Missing) || width === TILE_WIDTH) throw error;
      const full = this.#host.read(tilePath(level, number, TILE_WIDTH), MAX_TILE_BYTES);
      return full.catch(() => Promise.reject(error));
    });
    const parts = level === 0 ? splitBundle(bytes, width) : split(bytes, HASH_BYTES);
    if (parts.length < width || (level > 0 && bytes.length % HASH_BYTES)) {
      throw new Invalid(`${path} is cut short`);
    }
    const hashes = level === 0 ? await Promise.all(parts.map(leafHash)) : parts.slice(0, width);
    return { level, number, hashes, entries: parts };
  }
}

/** The root of the first `size` entries, from the tiles along their right edge. */
async function edgeRoot(size, tileAt) {
  let below = [];
  for (let level = 0; size > 0; level++, size = Math.floor(size / TILE_WIDTH)) {
    if (size % TILE_WIDTH === 0) continue;
    const { hashes } = await tileAt(level, Math.floor(size / TILE_WIDTH));
    below = [await rootOf([...hashes.slice(0, size % TILE_WIDTH), ...below])];
  }
  return below[0];
}

function tilePath(level, number, width) {
  const digits = String(number).padStart(Math.ceil(String(number).length / 3) * 3, "0");
  const name = digits.replace(/(...)(?=.)/g, "x$1/");
  return `tile/${level || "entries"}/${name}${width < TILE_WIDTH ? `.p/${width}` : ""}`;
}

function splitBundle(bytes, width) {
  const entries = [];
  for (let at = 0; entries.length < width; ) {
    const end = at + 2 + toNumber(bytes.subarray(at, at + 2));
    if (end > bytes.length) break;
    entries.push(bytes.subarray(at + 2, end));
    at = end;
  }
  return entries;
}
