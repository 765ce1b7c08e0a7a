// What the page says, in plain words. A verdict is `{ tone, title, lines }`, and the tone is one
// of good, notice, neutral and bad.

import { Invalid, NotPublished } from "./errors.js";

const verdict = (tone, title, ...lines) => ({ tone, title, lines: lines.filter(Boolean) });
const sentence = (text) => `${text[0].toUpperCase()}${text.slice(1)}.`;

export const isReceipted = (item, receipt) =>
  item.kind === receipt?.kind && item.bodySha256 === receipt.bodySha256;

/** The meaning of a verified answer, for the holder of a key or of a receipt. */
export function judge(manifest, answer, receipt) {
  if (!receipt) return judgeKey(manifest, answer);
  const item = answer.items.find((each) => isReceipted(each, receipt));
  if (!item) return judgeAbsentReceipt(answer, receipt);
  const result = judgeKey(manifest, answer);
  if (item.period <= receipt.period) {
    result.lines.push("The item on your receipt is on the board, unchanged.");
    return result;
  }
  result.lines.push(
    `The item on your receipt is on the board, but only from period ${item.period}, and the ` +
      `receipt promises period ${receipt.period}. Please tell the election’s officials.`,
  );
  return { ...result, tone: "notice" };
}

function judgeKey(manifest, { items, latest }) {
  const [votes, audits, cancels] = ["vote", "audit", "cancel"].map((kind) =>
    items.filter((item) => item.kind === kind),
  );
  if (cancels.length > 0) {
    return verdict(
      "notice",
      "Cancelled",
      `This ballot was cancelled in period ${cancels[0].period}.`,
      votes.length === 0 && "The board holds no vote under this key.",
      votes.at(-1)?.period > cancels.at(-1).period &&
        `A vote was published after that, in period ${votes.at(-1).period}. ` +
          "The election’s rules decide whether it counts.",
      "If you did not expect this, ask the election’s officials.",
    );
  }
  if (audits.length > 0) {
    return verdict(
      "notice",
      "Audited",
      `This ballot was opened in period ${audits[0].period}, to test that it was made correctly.`,
      votes.length > 0
        ? "The board also holds a vote under this key. The election’s rules decide if it counts."
        : "An audited ballot is not a vote, and the board holds no vote under this key.",
    );
  }
  if (votes.length > 0) {
    return verdict(
      "good",
      "Recorded",
      votes.length === 1
        ? `A vote under this key was published in period ${votes[0].period}, and is not cancelled.`
        : `${votes.length} votes are published under this key, and no cancellation. ` +
            "The election’s rules decide which of them counts.",
    );
  }
  if (items.length > 0) {
    const kinds = [...new Set(items.map((item) => `“${item.kind}”`))].join(", ");
    const holds = `Under this key the board holds: ${kinds}.`;
    return manifest.kinds.includes("vote")
      ? verdict("neutral", "On the board, with no vote", holds, "It holds no vote under this key.")
      : verdict("good", "Recorded", holds);
  }
  return verdict(
    "neutral",
    "Not found",
    "The board holds nothing under this key. Check the key: capital letters matter.",
    !latest.final &&
      `A ballot cast since period ${latest.number} ended is not published yet. ` +
        "Your receipt can tell you whether it is due.",
  );
}

function judgeAbsentReceipt({ items, latest }, receipt) {
  const others = items.some((item) => item.kind === "cancel")
    ? "A cancellation is published under the same key."
    : items.length > 0 && "Other items are published under the same key.";
  if (receipt.period > latest.number && !latest.final) {
    return verdict(
      "neutral",
      "Not published yet",
      `Your receipt is for period ${receipt.period}. Check again once that period is published.`,
      others,
    );
  }
  return verdict(
    "bad",
    "Missing from the board",
    receipt.period > latest.number
      ? `Your receipt is for period ${receipt.period}, but the election ended before that.`
      : `Your receipt is for period ${receipt.period}. That period is published without its item.`,
    others,
    "Either the receipt is mistyped or not genuine, or the board has broken its promise. " +
      "Keep the receipt, and show it to the election’s officials or to an observer.",
  );
}

export const currency = (latest) =>
  latest.final
    ? `This answer is final: the election ended with period ${latest.number}.`
    : `This answer is current to period ${latest.number}. A later period may add to it.`;

export const describeFailure = ({ host, error }) => `${host.name}: ${error.message}.`;

/** No host gave a verified answer. */
export function judgeFailures(failures, receipt) {
  const reasons = failures.map(describeFailure);
  if (failures.some(({ error }) => error instanceof Invalid)) {
    return verdict(
      "bad",
      "Do not trust this host",
      "Its answer failed your browser’s checks, so it says nothing about your ballot.",
      ...reasons,
      "Try another host of the board, and tell the election’s officials.",
    );
  }
  if (failures.some(({ error }) => error instanceof NotPublished)) {
    return verdict(
      "neutral",
      "Not published yet",
      "The host says that the board’s first period is not published yet. Try again later.",
      receipt && `Your receipt is for period ${receipt.period}.`,
      "There is nothing signed to check yet, so this is only the host’s word.",
    );
  }
  return verdict("neutral", "No answer", ...reasons, "Try again later, or try another host.");
}

export const unsupported = (error) =>
  verdict(
    "neutral",
    "This browser cannot check the board",
    sentence(error.message),
    "This page gives no answer that it has not checked. Use an up-to-date browser, with the " +
      "board’s https address or a saved copy of this page; or use the command bb-mq lookup.",
  );

export const unreadable = (fault) => verdict("neutral", "Check what you entered", fault);

export const FOREIGN_RECEIPT = verdict(
  "neutral",
  "This receipt is for another board",
  "Check it at the address on your slip. If that is this address, the receipt is mistyped.",
);

export const FORKED = verdict(
  "bad",
  "The hosts show different boards",
  "The peers have signed two different boards. Tell the election’s officials and observers.",
);

export const BROKEN = verdict(
  "bad",
  "The check did not finish",
  "Something went wrong in this page, so there is no answer. Try the command bb-mq lookup.",
);
