// Lets a long computation share the page's one thread with typing, scrolling and drawing.

const PACE_SLICE_MS = 4;

// Timers would do, but browsers delay them, in a background tab by a second or more.
const paceChannel = new MessageChannel();
const paceWaiters = [];
let paceDeadline = 0;

paceChannel.port1.onmessage = () => {
  paceDeadline = performance.now() + PACE_SLICE_MS;
  paceWaiters.shift()();
};

/** Await this between short steps. Every few milliseconds it gives the browser a turn. */
export async function shareThread() {
  if (performance.now() < paceDeadline) return;
  await new Promise((resume) => {
    paceWaiters.push(resume);
    paceChannel.port2.postMessage(null);
  });
}
