// Dates. A file of times that is missing, invalid or of another checkpoint only means no date.

import { fromUtf8 } from "./bytes.js";
import { orNothing } from "./errors.js";
import { parseNote, readNote, sameHead } from "./notes.js";
import { isSignedByPeer } from "./signatures.js";

const MAX_TIME = 253_402_300_799n;
const TIME_BYTES = 8;
const MAX_SCHEDULE_BYTES = 1024;
// Peers renew their times every minute. The rest allows for copying, and for the voter's clock.
const OLD_MILLISECONDS = 10 * 60_000;

/** When a period of `log` was published, at the latest. */
export function publishedBy(host, log, period) {
  return orNothing(async () => {
    const times = await readTimes(period.manifest, host, `times/${period.number}`);
    return times && sameHead(times.head, await log.headOf(period)) ? times.publishedBy : null;
  });
}

/** The chain's handovers, each with the `date` of its publication if one of the hosts has it. */
export function datedHandovers(chain, hosts) {
  const dated = async (handover) => {
    for (const host of hosts) {
      const times = await readTimes(handover.from, host, `times/${handover.period}`);
      if (times && sameHead(times.head, handover)) return { ...handover, date: times.publishedBy };
    }
    return handover;
  };
  return Promise.all(chain.handovers.map(dated));
}

/** The last moment at which the peers vouch, on any of the hosts, that this was the newest. */
export async function newestAt(chain, hosts, checkpoint, period) {
  // Only the peers whose turn is next can know that nothing has followed.
  const next = chain.ofPeriod(period.number + 1);
  const paths = period.isHandover ? ["time"] : ["time", `times/${period.number}`];
  const found = await Promise.all(
    hosts.flatMap((host) => paths.map((path) => readTimes(next, host, path))),
  );
  const dates = found.filter((times) => times && sameHead(times.head, checkpoint));
  return dates.map((times) => times.newestAt).sort((a, b) => b - a)[0] ?? null;
}

export const isRecent = (date) => date !== null && Date.now() - date <= OLD_MILLISECONDS;

/** The host's unsigned word on when the open period ends. Static hosts have none. */
export async function nextClose(host) {
  try {
    const { next_close } = JSON.parse(fromUtf8(await host.read("v1/schedule", MAX_SCHEDULE_BYTES)));
    const date = new Date(next_close);
    return typeof next_close === "string" && isRecent(date) ? date : null;
  } catch {
    return null;
  }
}

function readTimes(manifest, host, path) {
  return orNothing(async () => {
    const { text, size, root, signatureBy } = parseNote(manifest, await readNote(host, path));
    const dates = [];
    for (const peer of manifest.peers) {
      const signed = signatureBy(peer.timeKey);
      if (!signed) continue;
      const time = signed.subarray(0, TIME_BYTES).reduce((sum, b) => sum * 256n + BigInt(b), 0n);
      const message = `cosignature/v1\ntime ${time}\n${text}`;
      if (time > MAX_TIME) return null;
      if (!(await isSignedByPeer(peer, message, signed.subarray(TIME_BYTES)))) return null;
      dates.push(new Date(Number(time) * 1000));
    }
    if (dates.length < manifest.threshold) return null;
    dates.sort((a, b) => a - b);
    return {
      head: { size, root },
      publishedBy: dates[Math.floor(dates.length / 2)],
      newestAt: dates.at(-manifest.threshold),
    };
  });
}
