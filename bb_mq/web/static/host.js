// A web server that claims to have the board. Nothing that it says is trusted here.

import { concat } from "./bytes.js";
import { Invalid, Missing, Unavailable } from "./errors.js";

const PATIENCE_MILLISECONDS = 20_000;
const SLOWEST_BYTES_A_MILLISECOND = 10; // a long answer earns more time as it arrives
const CHANGING = /^(checkpoint$|time$|v1\/|successors\/)/;
const THIS_MACHINE = /^(localhost|127(\.\d+){3}|\[::1\])([:/]|$)/i;

export class Host {
  /** `address` is the folder that holds `checkpoint`, or a page in that folder. */
  constructor(address) {
    const scheme = THIS_MACHINE.test(address) ? "http" : "https";
    const url = new URL(address.includes("://") ? address : `${scheme}://${address}`);
    if (!/^https?:$/.test(url.protocol)) throw new TypeError("not a web address");
    this.url = url.origin + url.pathname.replace(/\/[^/]*\.html?$/i, "").replace(/\/*$/, "/");
    this.name = this.url.replace(/^https?:\/\/|\/$/g, "");
  }

  async read(path, limitBytes) {
    const chunks = [];
    for await (const { chunk, at } of this.#stream(path)) {
      if (at + chunk.length > limitBytes) {
        throw new Invalid(`an answer is longer than the limit of ${limitBytes} bytes`);
      }
      chunks.push(chunk);
    }
    return concat(chunks);
  }

  /** Only these bytes are kept, even if the host ignores `Range` and sends the whole file. */
  async readRange(path, start, length) {
    const [bytes, end] = [new Uint8Array(length), start + length];
    for await (const { chunk, at } of this.#stream(path, { start, end })) {
      if (at + chunk.length <= start) continue;
      bytes.set(chunk.subarray(Math.max(0, start - at), end - at), Math.max(0, at - start));
      if (at + chunk.length >= end) return bytes;
    }
    throw new Invalid(`${path} is cut short`);
  }

  /** Yields each chunk with its offset in the file. */
  async *#stream(path, range) {
    const request = new AbortController();
    let deadline = performance.now() + PATIENCE_MILLISECONDS;
    let timer;
    const watch = () => {
      if (performance.now() < deadline) timer = setTimeout(watch, deadline - performance.now());
      else request.abort();
    };
    watch();
    try {
      const response = await fetch(this.url + path, {
        cache: range || CHANGING.test(path) ? "no-store" : "default",
        credentials: "omit",
        headers: range ? { range: `bytes=${range.start}-${range.end - 1}` } : {},
        signal: request.signal,
      });
      const isPart = range && response.status === 206;
      if (response.status === 404) throw new Missing(`it lacks the file ${path}`);
      if (response.status !== 200 && !isPart) {
        throw new Unavailable(`it answered HTTP ${response.status}`);
      }
      const reader = response.body.getReader();
      for (let part, at = isPart ? range.start : 0; !(part = await reader.read()).done; ) {
        yield { chunk: part.value, at };
        at += part.value.length;
        deadline += part.value.length / SLOWEST_BYTES_A_MILLISECOND;
      }
    } catch (error) {
      if (error instanceof Unavailable) throw error;
      // Browsers do not tell a page which of the two it was.
      throw new Unavailable(
        this.url.startsWith(`${location.origin}/`)
          ? "it cannot be reached"
          : "it cannot be reached, or does not let other pages read it " +
              "(it must send Access-Control-Allow-Origin)",
      );
    } finally {
      clearTimeout(timer);
      request.abort(); // of what is left unread
    }
  }
}
