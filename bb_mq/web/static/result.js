// Drawing the result of a check.

import { isCounted, isVoid } from "./counting.js";
import { element, headerCell, literal } from "./dom.js";
import { Invalid, NotPublished } from "./errors.js";
import { detailHandover, sayHandover } from "./handovers.js";
import { isReceipted } from "./receipt.js";

/** `result` is what `check` gave. `contact` is the operator's text, if there is any. */
export function drawResult(language, result, contact) {
  const { verdict, answer, nextClose, handovers = [] } = result;
  const line = (className, id, values) => element("p", className, language.say(id, values));
  const heading = element("h2", "", language.say(`title.${verdict.name}`));
  heading.tabIndex = -1;
  const next = element(
    "div",
    "next",
    element("h3", "", language.say("next")),
    line("", verdict.next),
    nextClose && line("", "time.next", { date: nextClose }),
    contact && line("", "contact", { contact }),
  );
  const body = element(
    "div",
    "body",
    subjectLines(language, result),
    verdict.lines.map((id) => line("", id)),
    warnings(result).map(([id, values]) => line("warning", id, values)),
    next,
    answer?.items.length > 0 && itemTable(language, result),
    answer?.latest.final && line("currency", "time.final"),
    answer?.isCurrent &&
      !answer.latest.final &&
      line("currency", "time.current", { date: answer.confirmed }),
    handovers.length > 0 && element("p", "currency", sayHandover(language, handovers.at(-1))),
    details(language, result),
  );
  const node = element("div", `verdict ${verdict.tone}`, heading, body);
  node.dataset.verdict = verdict.name;
  return node;
}

/** A genuine receipt may be somebody else's, or not for a vote, so say what it is for. */
function subjectLines(language, { answer, receipt, typedKey }) {
  const key = (receipt ?? answer)?.key;
  const line = (id, value) => element("p", "subject", language.say(id), " ", value);
  return [
    key && line("key", literal("key", key)),
    receipt && line("receipt.for", element("strong", "", kindName(language, receipt.kind))),
    answer && key !== typedKey && element("p", "", language.say("respaced")),
  ];
}

/** About the answer's age, and about the hosts that did not give it. */
function warnings({ answer, inquiry }) {
  if (!answer) return [];
  const found = [];
  if (answer.isSuperseded) {
    found.push(["text.outdated"]);
  } else if (!answer.isCurrent) {
    found.push(answer.confirmed ? ["time.old", { date: answer.confirmed }] : ["time.unknown"]);
  }
  for (const { host, error } of inquiry.failures) {
    const how = error instanceof NotPublished ? "host.behind" : "host.silent";
    found.push([error instanceof Invalid ? "host.invalid" : how, { host: host.name }]);
  }
  for (const { host, log } of inquiry.sources) {
    if (host === answer.host || log.checkpoint.size >= answer.checkpoint.size) continue;
    found.push(["host.behind", { host: host.name }]);
  }
  return found;
}

const kindName = (language, kind) =>
  language.has(`kind.${kind}`) ? language.say(`kind.${kind}`) : literal("", kind);

function itemTable(language, result) {
  const { answer } = result;
  const columns = ["items.item", "items.published", "items.copy"];
  const headers = columns.map((id) => headerCell("col", language.say(id)));
  const counts = { shown: answer.shown.length, count: answer.items.length };
  return element(
    "table",
    "items",
    element(
      "caption",
      "",
      language.say(counts.shown < counts.count ? "items.some" : "items.all", counts),
    ),
    element("thead", "", element("tr", "", headers)),
    element("tbody", "", answer.shown.map((item) => itemRow(language, result, item))),
  );
}

function itemRow(language, { manifest, answer, receipt, inquiry }, item) {
  const tags = [isReceipted(item, receipt) && "items.yours", standing(manifest, answer, item)];
  const date = answer.dates.get(item.period);
  return element(
    "tr",
    "",
    headerCell(
      "row",
      kindName(language, item.kind),
      tags.filter(Boolean).map((id) => [" ", element("span", "tag", language.say(id))]),
    ),
    element(
      "td",
      "",
      date ? language.show(date) : language.say("period", { number: item.period.number }),
    ),
    element("td", "", downloadButton(language, inquiry, item)),
  );
}

/** Said only of votes that do not count, and of one that has displaced others. */
function standing(manifest, { items, replaced }, item) {
  if (!isCounted(manifest, item.kind)) return null;
  if (isVoid(items)) return "items.void";
  if (replaced?.has(item)) return "items.replaced";
  return [...(replaced ?? [])].some(({ kind }) => kind === item.kind) ? "items.counts" : null;
}

function downloadButton(language, inquiry, item) {
  const button = element("button", "", language.say("download"));
  const status = element("p", "status");
  status.setAttribute("role", "status");
  button.addEventListener("click", async () => {
    status.replaceChildren(...language.say("waiting"));
    const body = await inquiry.body(item);
    status.replaceChildren(...language.say(body ? "download.done" : "download.failed"));
    if (body) save(body, `${item.kind}-${item.bodySha256.slice(0, 12)}.bin`);
  });
  return [button, status];
}

const KEEP_FILE_MILLISECONDS = 60_000; // some browsers read it only after asking the user

/** The type is one that no browser displays, since anybody may have written a body. */
function save(bytes, name) {
  const href = URL.createObjectURL(new Blob([bytes], { type: "application/octet-stream" }));
  Object.assign(element("a"), { href, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(href), KEEP_FILE_MILLISECONDS);
}

/** The one part of a result that may use the board's technical words. */
function details(language, { answer, receipt, inquiry, cause, handovers = [] }) {
  const lines = [receipt && language.say("details.receipt", { number: receipt.period })];
  if (answer) {
    const { signers } = answer.checkpoint;
    lines.push(
      language.say("details.signed", { number: answer.latest.number, names: signers.join(", ") }),
      language.say("details.complete", { host: answer.host.name }),
      language.say("details.fingerprint", { code: literal("code whole", answer.fingerprint) }),
      ...answer.shown.map((item) =>
        language.say("details.item", {
          kind: element("span", "", kindName(language, item.kind)),
          number: item.period.number,
          code: literal("code hash", item.bodySha256),
        }),
      ),
      language.say("details.unchecked"),
    );
  }
  lines.push(...handovers.map((handover) => detailHandover(language, handover)));
  const failures = inquiry?.failures ?? [];
  const causes = failures.map(({ host, error }) => `${host.name}: ${error.message}`);
  for (const text of cause ? [cause] : causes) {
    lines.push(Object.assign(literal("", text), { lang: "en" }));
  }
  const items = lines.filter(Boolean).map((each) => element("li", "", each));
  const summary = element("summary", "", language.say("details"));
  return items.length > 0 && element("details", "", summary, element("ul", "", items));
}
