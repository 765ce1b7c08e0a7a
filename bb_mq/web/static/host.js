// A web server that claims to have the board. Nothing that it says is trusted here.

import { concat } from "./bytes.js";
import { Invalid, Missing, Unavailable } from "./errors.js";

const PATIENCE_MILLISECONDS = 20_000;

export class Host {
  /** `address` is the folder that holds `checkpoint`; https is assumed if it names no scheme. */
  constructor(address) {
    const url = new URL(address.includes("://") ? address : `https://${address}`);
    if (!/^https?:$/.test(url.protocol)) throw new TypeError("not a web address");
    this.url = url.origin + url.pathname.replace(/\/*$/, "/");
    this.name = this.url.replace(/^https?:\/\/|\/$/g, "");
  }

  async read(path, limitBytes) {
    const chunks = [];
    try {
      const response = await fetch(this.url + path, {
        cache: path === "checkpoint" || path.startsWith("v1/") ? "no-store" : "default",
        credentials: "omit",
        signal: AbortSignal.timeout(PATIENCE_MILLISECONDS),
      });
      if (response.status === 404) throw new Missing(`it lacks the file ${path}`);
      if (response.status !== 200) throw new Unavailable(`it answered HTTP ${response.status}`);
      const reader = response.body.getReader();
      for (let part, length = 0; !(part = await reader.read()).done; chunks.push(part.value)) {
        if ((length += part.value.length) > limitBytes) {
          await reader.cancel();
          throw new Invalid(`an answer is longer than the limit of ${limitBytes} bytes`);
        }
      }
    } catch (error) {
      if (error instanceof Invalid || error instanceof Unavailable) throw error;
      // Browsers do not tell a page which of the two it was.
      throw new Unavailable(
        this.url.startsWith(`${location.origin}/`)
          ? "it cannot be reached"
          : "it cannot be reached, or does not let other pages read it " +
              "(it must send Access-Control-Allow-Origin)",
      );
    }
    return concat(chunks);
  }
}
