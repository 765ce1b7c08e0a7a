// What an answer means to a voter. A verdict's `name` picks its headline, `title.NAME`, which must
// be true with nothing else read. The messages in `lines` explain it, and `next` says what to do.

import { isCounted, isVoid, isVote } from "./counting.js";
import { Invalid, NotPublished } from "./errors.js";
import { isReceipted } from "./receipt.js";

/** The tone is good, notice, neutral or bad. */
const verdict = (name, tone, next, ...lines) => ({
  name,
  tone,
  next: `next.${next}`,
  lines: lines.filter(Boolean).map((line) => `text.${line}`),
});

/** For each `fault` of a question. */
export const UNREADABLE = {
  empty: verdict("empty", "neutral", "enter"),
  notKey: verdict("notKey", "neutral", "copy", "notKey"),
  damaged: verdict("damaged", "notice", "copy", "saysNothing"),
  newer: verdict("newer", "neutral", "address", "newer"),
};
/** For each worth of a receipt that rules it out (see receipt.js). */
export const REJECTED = {
  foreign: verdict("foreign", "notice", "address", "foreign"),
  forged: verdict("forged", "bad", "copy", "forged", "saysNothing"),
  outOfTurn: verdict("outOfTurn", "bad", "report", "outOfTurn", "saysNothing"),
};
export const UNSUPPORTED = verdict("unsupported", "neutral", "browser", "unsupported");
export const CRASHED = verdict("crashed", "bad", "browser", "saysNothing");

/** A receipt whose signers are not in the chain. There is no `inquiry` if there is no host. */
export function unconfirmed(inquiry) {
  const advising = (next) => verdict("unconfirmed", "notice", next, "unconfirmed", "saysNothing");
  if (!inquiry) return advising("confirm");
  if (inquiry.sources.length > 0) return advising("copyOrElsewhere");
  return hasLie(inquiry.failures) ? judgeFailures(inquiry.failures) : advising("retry");
}

const hasLie = (failures) => failures.some(({ error }) => error instanceof Invalid);

// Below, a receipt is always one whose signature has been verified.

export const noHost = (receipt) =>
  receipt ? verdict("genuine", "neutral", "host", "genuine") : verdict("noHost", "neutral", "host");

export const forked = (receipt) =>
  verdict("forked", "bad", "report", "forked", receipt && "genuine");

export const outdated = (receipt) =>
  verdict("outdated", "notice", "another", "outdated", "saysNothing", receipt && "genuine");

/** No host gave a verified answer. */
export function judgeFailures(failures, receipt) {
  if (hasLie(failures)) {
    return verdict("distrust", "bad", "elsewhere", "saysNothing", receipt && "genuine");
  }
  if (failures.some(({ error }) => error instanceof NotPublished)) {
    return receipt
      ? verdict("genuine", "neutral", "wait", "genuine", "unpublished")
      : verdict("unpublished", "neutral", "waitOrRetype", "unpublished");
  }
  return receipt
    ? verdict("genuineUnreachable", "neutral", "retry", "genuine")
    : verdict("unreachable", "neutral", "retry", "saysNothing");
}

/** `answer` is verified, and has `replaced` (see counting.js) and `isCurrent`. */
export function judge(manifest, answer, receipt) {
  if (!receipt) return judgeKey(manifest, answer);
  const own = answer.items.find((item) => isReceipted(item, receipt));
  if (!own) return judgeAbsentReceipt(manifest, answer, receipt);
  const found = judgeKey(manifest, answer, own);
  const isLate = own.period.number > receipt.period;
  if (isLate && found.tone === "good") return verdict("late", "notice", "report", "late");
  return { ...found, lines: [...found.lines, isLate ? "text.late" : "text.kept"] };
}

function judgeAbsentReceipt(manifest, { items, latest, isCurrent }, receipt) {
  const others = items.length > 0 && "others";
  if (receipt.period <= latest.number || latest.final) {
    return verdict("broken", "bad", "report", "broken", others);
  }
  if (isVoid(items) && isCounted(manifest, receipt.kind)) {
    return verdict("pendingVoid", "notice", "voteAgain", "void");
  }
  return isCurrent
    ? verdict("pending", "neutral", "wait", "genuine", others)
    : verdict("pendingOld", "neutral", "wait", "genuine", others);
}

const keep = (latest) => (latest.final ? "keepEnded" : "keep");

/** `own` is the item on the voter's receipt, if there is a receipt. */
function judgeKey(manifest, answer, own) {
  const { items, latest, isCurrent } = answer;
  const votes = items.filter(({ kind }) => isVote(manifest, kind));
  if (isVoid(items)) return judgeVoided(manifest, answer, votes);
  if (votes.length > 0) return judgeVotes(manifest, answer, votes, votes.includes(own) && own);

  const takesVotes = manifest.kinds.some((kind) => isVote(manifest, kind));
  const ifMissing = latest.final ? "retypeOrReport" : "waitOrRetype";
  if (own) return verdict("itemRecorded", "good", keep(latest), takesVotes && "noVote");
  if (items.length > 0) {
    return takesVotes
      ? verdict("noVote", "neutral", ifMissing, !latest.final && "delay")
      : verdict("keyRecorded", "good", "useReceipt");
  }
  if (latest.final) return verdict("absentFinal", "notice", ifMissing);
  return verdict(isCurrent ? "absent" : "absentOld", "neutral", ifMissing, "delay");
}

function judgeVoided(manifest, { items, latest }, votes) {
  // Where the board's rules do not say what counts, neither may this page.
  const kinds = votes.length > 0 ? votes.map(({ kind }) => kind) : manifest.kinds;
  const isDecided = kinds.some((kind) => isCounted(manifest, kind));
  const effect = isDecided ? "void" : "rulesDecide";
  const next = latest.final || !isDecided ? "ask" : "voteAgain";
  const cancel = items.findLast(({ kind }) => kind === "cancel");
  if (!cancel) {
    return verdict(votes.length > 0 ? "auditedVote" : "audited", "notice", next, "audited", effect);
  }
  if (votes.some((vote) => vote.period.number > cancel.period.number)) {
    return verdict(isDecided ? "voidAfterCancel" : "voteAfterCancel", "notice", next, effect);
  }
  return verdict("cancelled", "notice", next, effect);
}

function judgeVotes(manifest, { replaced, latest }, votes, own) {
  const rivalsOf = (vote) => votes.filter((other) => other !== vote && other.kind === vote.kind);
  const contested = own
    ? rivalsOf(own)
    : votes.filter((vote) => votes.find(({ kind }) => kind === vote.kind) !== vote);
  if (contested.length === 0) {
    return own
      ? verdict("yourVote", "good", keep(latest))
      : verdict("vote", "good", "useReceipt", "notCancelled");
  }
  if (!contested.every(({ kind }) => manifest.latestKinds.includes(kind))) {
    const isFollowed = own && contested.some((vote) => vote.period.number > own.period.number);
    return verdict(isFollowed ? "followed" : "several", "notice", "ask", "rulesDecide");
  }
  if (!replaced) return verdict("unranked", "notice", "retry", "latestCounts");
  if (!own) return verdict("revoted", "neutral", "useReceipt", "latestCounts");
  return replaced.has(own)
    ? verdict("replaced", "notice", "newestReceipt", "latestCounts")
    : verdict("replaces", "good", keep(latest), "latestCounts");
}
