// The page's controls.

import { equal } from "./bytes.js";
import { Unsupported } from "./errors.js";
import { fingerprintOf } from "./fingerprint.js";
import { Host } from "./host.js";
import { Inquiry } from "./inquiry.js";
import { loadManifest } from "./manifest.js";
import { parseQuestion } from "./question.js";
import {
  BROKEN,
  FOREIGN_RECEIPT,
  FORKED,
  describeFailure,
  judge,
  judgeFailures,
  unreadable,
  unsupported,
} from "./verdict.js";
import { byId, showAddress, showPeriods, showVerdict, showWaiting } from "./view.js";

const PERIODS_AT_A_TIME = 15;
const NO_HOSTS = "Enter the web address of a host of the board, such as https://board.example.";

const pinned = loadManifest(JSON.parse(byId("manifest").textContent));
// A page that the browser saved by itself is as much a saved copy as the download is.
const isSaved = document.body.classList.contains("saved") || location.protocol === "file:";
let periodsWanted = PERIODS_AT_A_TIME;
// Only the latest request may draw: a slow answer must never stand under a newer question.
let latestCheck = 0;
let latestListing = 0;

function chosenHosts() {
  if (!isSaved) return [new Host(new URL(".", location.href).href)];
  try {
    return byId("hosts").value.split(/[\s,]+/).filter(Boolean).map((address) => new Host(address));
  } catch {
    return [];
  }
}

/** Returns the arguments of `showVerdict`. */
async function decide(text) {
  const manifest = await pinned;
  const { keys, receipt, fault } = parseQuestion(text);
  const hosts = chosenHosts();
  if (keys.length === 0) return [unreadable(fault)];
  if (receipt && !equal(receipt.boardHint, manifest.boardId.subarray(0, 4))) {
    return [FOREIGN_RECEIPT];
  }
  if (hosts.length === 0) return [unreadable(NO_HOSTS)];

  const inquiry = await Inquiry.open(manifest, hosts);
  if (inquiry.forked) return [FORKED];
  const answer = await inquiry.lookUp(keys);
  if (fault && !answer?.items.length) return [unreadable(fault)];
  if (!answer) return [judgeFailures(inquiry.failures, receipt)];
  const fingerprint = await fingerprintOf(manifest, answer.checkpoint);
  const evidence = { manifest, answer, receipt, inquiry, fingerprint, typedKey: keys[0] };
  return [judge(manifest, answer, receipt), evidence];
}

async function check() {
  const turn = ++latestCheck;
  showWaiting();
  const result = await decide(byId("question").value).catch((error) => [explain(error)]);
  if (turn !== latestCheck) return;
  showVerdict(...result);
  listPeriods();
}

function explain(error) {
  if (error instanceof Unsupported) return unsupported(error);
  console.error(error);
  return BROKEN;
}

/** Returns the arguments of `showPeriods`. */
async function readPeriods() {
  const hosts = chosenHosts();
  if (hosts.length === 0) return [[], NO_HOSTS];
  showAddress(hosts[0].url);
  const manifest = await pinned;
  const inquiry = await Inquiry.open(manifest, hosts);
  if (inquiry.forked) return [[], `${FORKED.title}.`];
  const periods = await inquiry.fromNewest(async ({ log }) => {
    const found = [];
    for await (const period of log.periods()) {
      const head = { size: period.index + 1, root: await log.rootAt(period.index + 1) };
      found.push({ ...period, fingerprint: await fingerprintOf(manifest, head) });
      if (found.length === periodsWanted) break;
    }
    return found;
  });
  return [periods ?? [], inquiry.failures.map(describeFailure).join(" ")];
}

async function listPeriods() {
  const turn = ++latestListing;
  const result = await readPeriods().catch((error) => [[], `${explain(error).title}.`]);
  if (turn === latestListing) showPeriods(...result);
}

/** A slip's QR code carries the receipt in the fragment, which browsers send to no host. */
function followLink() {
  if (!location.hash.startsWith("#bbr")) return;
  byId("question").value = location.hash.slice(1).replace(/%(20|0A|0D|09)/gi, "");
  check();
}

byId("form").addEventListener("submit", (event) => {
  event.preventDefault();
  check();
});
// The field is a text area, since an input would turn pasted line breaks into spaces.
byId("question").addEventListener("keydown", (event) => {
  if (event.key !== "Enter" || event.shiftKey || event.isComposing) return;
  event.preventDefault();
  check();
});
byId("hosts").addEventListener("change", listPeriods);
byId("earlier").addEventListener("click", () => {
  periodsWanted += PERIODS_AT_A_TIME;
  listPeriods();
});
addEventListener("hashchange", followLink);

document.body.classList.toggle("saved", isSaved);
if (isSaved && location.protocol !== "file:") byId("hosts").value = new URL(".", location.href);
pinned.catch((error) => showVerdict(explain(error)));
listPeriods();
followLink();
