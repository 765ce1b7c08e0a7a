// The page's controls.

import { check, listPeriods } from "./check.js";
import { byId } from "./dom.js";
import { Unsupported } from "./errors.js";
import { pinnedChain } from "./history.js";
import { Host } from "./host.js";
import { CRASHED, UNSUPPORTED } from "./verdict.js";
import { View } from "./view.js";

const PERIODS_AT_A_TIME = 15;

const pinned = pinnedChain(JSON.parse(byId("manifest").textContent));
const view = new View(JSON.parse(byId("wording").textContent), [
  ...new URLSearchParams(location.search).getAll("lang"),
  ...navigator.languages,
]);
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

function explain(error) {
  if (error instanceof Unsupported) return { verdict: UNSUPPORTED, cause: error.message };
  console.error(error);
  return { verdict: CRASHED, cause: String(error) };
}

async function ask() {
  const turn = ++latestCheck;
  const [hosts, text] = [chosenHosts(), byId("question").value];
  const onGenuine = () => turn === latestCheck && view.showWaiting("title.genuine", "waiting");
  view.showWaiting("waiting");
  const result = await pinned
    .then((chain) => check(chain, hosts, text, onGenuine))
    .catch(explain);
  if (turn !== latestCheck) return;
  view.showResult(result);
  refreshPeriods();
}

async function refreshPeriods() {
  const turn = ++latestListing;
  const hosts = chosenHosts();
  if (hosts.length > 0) view.showAddress(hosts[0].url);
  const listing = await pinned
    .then((chain) => listPeriods(chain, hosts, periodsWanted))
    .catch((error) => ({ periods: [], note: `title.${explain(error).verdict.name}` }));
  if (turn === latestListing) view.showPeriods(listing);
}

/** A slip's QR code carries the receipt in the fragment, which browsers send to no host. */
function followLink() {
  if (!location.hash.startsWith("#bbr")) return;
  byId("question").value = location.hash.slice(1).replace(/%(20|0A|0D|09)/gi, "");
  ask();
}

byId("form").addEventListener("submit", (event) => {
  event.preventDefault();
  ask();
});
// The field is a text area, since an input would turn pasted line breaks into spaces.
byId("question").addEventListener("keydown", (event) => {
  if (event.key !== "Enter" || event.shiftKey || event.isComposing) return;
  event.preventDefault();
  ask();
});
byId("hosts").addEventListener("change", refreshPeriods);
byId("earlier").addEventListener("click", () => {
  periodsWanted += PERIODS_AT_A_TIME;
  refreshPeriods();
});
byId("language").addEventListener("change", ({ target }) => {
  view.setLanguage(target.value);
  // The address remembers the choice, so the page need store nothing.
  history.replaceState(null, "", `?lang=${target.value}${location.hash}`);
});
addEventListener("hashchange", followLink);

document.body.classList.toggle("saved", isSaved);
if (isSaved && location.protocol !== "file:") byId("hosts").value = new URL(".", location.href);
pinned.catch((error) => view.showResult(explain(error)));
refreshPeriods();
followLink();
