// Drawing. Text from hosts and voters only ever becomes a text node.

import { currency, describeFailure, isReceipted } from "./verdict.js";

const KIND_NAMES = new Map([
  ["vote", "Vote"],
  ["audit", "Audit"],
  ["cancel", "Cancellation"],
]);
const MAX_SHOWN_ITEMS = 200;

export const byId = (id) => document.getElementById(id);

function element(tag, className, ...children) {
  const node = document.createElement(tag);
  if (className) node.className = className;
  node.append(...children.filter(Boolean));
  return node;
}

const paragraph = (...children) => element("p", "", ...children);
const bullets = (lines) => element("ul", "", ...lines.map((line) => element("li", "", line)));
// <bdi> keeps a right-to-left key from reordering the words around it.
const keyText = (key) => element("bdi", "key", key);

export function showWaiting() {
  byId("result").replaceChildren(element("p", "waiting", "Checking…"));
}

/** Shows a verdict, with its evidence if it rests on a verified answer. */
export function showVerdict({ tone, title, lines }, evidence) {
  const heading = element("h2", "", title);
  const body = element("div", "body", ...lines.map((line) => paragraph(line)));
  if (evidence) {
    body.prepend(...keyLines(evidence));
    body.append(...evidenceBlocks(evidence));
  }
  byId("result").replaceChildren(element("div", `verdict ${tone}`, heading, body));
  heading.tabIndex = -1;
  heading.focus({ preventScroll: true });
  // On a phone the answer would otherwise lie below the form, out of sight.
  const isLow = heading.getBoundingClientRect().top > innerHeight * 0.6;
  heading.scrollIntoView({ block: isLow ? "start" : "nearest" });
}

function keyLines({ answer, typedKey }) {
  const subject = element("p", "subject", "Key ", keyText(answer.key));
  if (answer.key === typedKey) return [subject];
  const why = paragraph(
    "Nothing is published under ",
    keyText(typedKey),
    ". This answer is for the key above, which differs only in spacing.",
  );
  return [subject, why];
}

function evidenceBlocks({ manifest, answer, receipt, inquiry, fingerprint }) {
  const { signers, size } = answer.checkpoint;
  const others = inquiry.sources.filter(({ host }) => host !== answer.host);
  const warnings = [
    ...inquiry.failures.map((failure) => `Not used: ${describeFailure(failure)}`),
    ...others
      .filter(({ log }) => log.checkpoint.size !== size)
      .map(({ host, log }) =>
        log.checkpoint.size < size
          ? `${host.name} is behind: it shows an older board.`
          : `A later period has been signed, but ${host.name} could not answer from it.`,
      ),
  ];
  const checked = [
    `${signers.length} of the board’s ${manifest.peers.length} peers signed period ` +
      `${answer.latest.number}, and ${manifest.threshold} are needed: ${signers.join(", ")}.`,
    `The answer from ${answer.host.name} is part of what they signed, and leaves out nothing ` +
      "under this key.",
    paragraph("What they signed has the fingerprint ", element("code", "fingerprint", fingerprint)),
  ];
  const unchecked = [
    receipt &&
      "The signature on your receipt: browsers cannot check its kind (BLS). " +
        "The command bb-mq verify can.",
    "The peers’ joint BLS signature on the period. Their own signatures stand in for it.",
    !answer.latest.final && "That no later period exists. Compare with another host.",
    "The rest of the board, and what is inside a ballot. That is the work of an audit.",
  ];
  return [
    answer.items.length > 0 ? itemTable(answer.items, receipt) : "",
    element("p", "currency", currency(answer.latest)),
    ...warnings.map((warning) => element("p", "warning", warning)),
    element(
      "div",
      "checks",
      element("div", "", element("h3", "", "Your browser checked"), bullets(checked)),
      element("div", "", element("h3", "", "It could not check"), bullets(unchecked.filter(Boolean))),
    ),
  ];
}

function itemTable(items, receipt) {
  const table = byId("items").content.firstElementChild.cloneNode(true);
  for (const item of items.slice(0, MAX_SHOWN_ITEMS)) {
    const yours = isReceipted(item, receipt) && element("span", "tag", "your receipt");
    table.tBodies[0].append(
      row([KIND_NAMES.get(item.kind) ?? item.kind, " ", yours], String(item.period), item.bodySha256),
    );
  }
  if (items.length > MAX_SHOWN_ITEMS) {
    const count = items.length.toLocaleString("en");
    table.createCaption().append(`The first ${MAX_SHOWN_ITEMS} of ${count} items`);
  }
  return table;
}

function row(heading, number, code) {
  const header = element("th", "", ...heading);
  header.scope = "row";
  const last = element("td", "", element("code", "", code));
  return element("tr", "", header, element("td", "number", number), last);
}

/** `periods` are newest first, each with its `fingerprint`. */
export function showPeriods(periods, note) {
  const rows = periods.map(({ number, first, index, final, fingerprint }) =>
    row(
      [String(number), " ", final && element("span", "tag", "final")],
      (index - first).toLocaleString("en"),
      fingerprint,
    ),
  );
  byId("periods").tBodies[0].replaceChildren(...rows);
  byId("periods").hidden = periods.length === 0;
  byId("earlier").hidden = !(periods.at(-1)?.number > 1);
  byId("periods-note").textContent = note;
}

export function showAddress(url) {
  for (const node of document.querySelectorAll(".address")) {
    // The commands are for pasting into a shell.
    node.textContent = url.replace(/[^\w./:%[\]-]/g, "\\$&");
  }
}
