// From what a voter typed to all that the page will say about it.

import { replacedVotes } from "./counting.js";
import { fingerprintOf } from "./fingerprint.js";
import { Inquiry } from "./inquiry.js";
import { parseQuestion } from "./question.js";
import { isReceipted, worthOf } from "./receipt.js";
import { datedHandovers, isRecent, newestAt, nextClose, publishedBy } from "./times.js";
import {
  REJECTED,
  UNREADABLE,
  forked,
  judge,
  judgeFailures,
  noHost,
  outdated,
  unconfirmed,
} from "./verdict.js";

const MAX_SHOWN_ITEMS = 200;

/**
 * Returns a `verdict`, with what it rests on: a genuine `receipt`, the `inquiry`, a verified
 * `answer`, the `handovers`. `pinned` is the chain that the page trusts. `onGenuine` is called if
 * that is enough to verify a receipt, before any host is asked.
 */
export async function check(pinned, hosts, text, onGenuine) {
  const { keys, typed, receipt, fault } = parseQuestion(text);
  const worthBy = (chain) => receipt && worthOf(chain, receipt);
  let worth = await worthBy(pinned);
  if (worth in REJECTED) return { verdict: REJECTED[worth] };
  if (worth === "genuine") onGenuine();
  if (fault && (keys.length === 0 || hosts.length === 0)) return { verdict: UNREADABLE[fault] };
  if (hosts.length === 0) {
    if (worth === "unconfirmed") return { verdict: unconfirmed() };
    return { verdict: noHost(receipt), receipt };
  }

  // Each time that the chain may have grown, it may show that a receipt is genuine, or is not.
  const inquiry = await Inquiry.open(pinned, hosts);
  const mayAsk = !inquiry.forked && (!receipt || (await worthBy(inquiry.chain)) === "genuine");
  const found = mayAsk ? await inquiry.lookUp(keys) : null;
  worth = await worthBy(inquiry.chain);
  if (inquiry.forked) {
    const genuine = worth === "genuine" ? receipt : null;
    return { verdict: forked(genuine), receipt: genuine, inquiry };
  }
  if (fault && !found?.items.length) return { verdict: UNREADABLE[fault] };
  const basis = { inquiry, handovers: await datedHandovers(inquiry.chain, inquiry.hosts) };
  if (worth in REJECTED) return { ...basis, verdict: REJECTED[worth] };
  if (worth === "unconfirmed") return { ...basis, verdict: unconfirmed(inquiry) };
  if (!found) {
    const verdict = judgeFailures(inquiry.failures, receipt);
    return { ...basis, verdict, receipt, nextClose: await firstHint(inquiry.unpublished) };
  }
  // A log that ends before a known handover may have been forged with the retired keys. So it is
  // believed only if it has the item of a genuine receipt.
  const isOwn = (item) => isReceipted(item, receipt);
  if (inquiry.chain.supersedes(found.checkpoint) && !found.items.some(isOwn)) {
    return { ...basis, verdict: outdated(receipt), receipt };
  }
  const [answer, next] = await Promise.all([
    complete(inquiry, found),
    found.latest.final ? null : firstHint(inquiry.hosts),
  ]);
  const { manifest } = answer.latest;
  const verdict = judge(manifest, answer, receipt);
  return { ...basis, verdict, receipt, answer, manifest, typedKey: typed, nextClose: next };
}

/** Adds the dates, and which votes are replaced. */
async function complete(inquiry, answer) {
  const { chain, hosts } = inquiry;
  const { items, latest, checkpoint, host, log } = answer;
  const shown = items.slice(0, MAX_SHOWN_ITEMS);
  const dateOf = async (period) => [period, await publishedBy(host, log, period)];
  const [replaced, confirmed, dates] = await Promise.all([
    replacedVotes(latest.manifest, items, (item) => inquiry.body(item)),
    newestAt(chain, hosts, checkpoint, latest),
    Promise.all([...new Set(shown.map((item) => item.period))].map(dateOf)),
  ]);
  const isSuperseded = chain.supersedes(checkpoint);
  const isOvertaken = isSuperseded || inquiry.sources[0].log.checkpoint.size > checkpoint.size;
  return {
    ...answer,
    shown,
    replaced,
    confirmed,
    isSuperseded,
    isCurrent: latest.final || (isRecent(confirmed) && !isOvertaken),
    dates: new Map(dates),
    fingerprint: await fingerprintOf(chain, checkpoint),
  };
}

const firstHint = async (hosts) => (await Promise.all(hosts.map(nextClose))).find(Boolean);

/**
 * The newest `count` periods, with fingerprints and dates; or a `note` on why there are none. With
 * them go the `handovers`, and the `manifest` that has the board, as far as is known.
 */
export async function listPeriods(pinned, hosts, count) {
  const unlisted = { periods: [], manifest: pinned.last, handovers: pinned.handovers };
  if (hosts.length === 0) return { ...unlisted, note: "next.host" };
  const inquiry = await Inquiry.open(pinned, hosts);
  if (inquiry.forked) return { ...unlisted, note: "title.forked" };
  const { chain } = inquiry;
  const periods = await inquiry.fromNewest(async ({ host, log }) => {
    const found = [];
    for await (const period of log.periods()) if (found.push(period) === count) break;
    const described = async (period) => ({
      ...period,
      fingerprint: await fingerprintOf(chain, await log.headOf(period)),
      date: await publishedBy(host, log, period),
    });
    return Promise.all(found.map(described));
  });
  const basis = { manifest: chain.last, handovers: await datedHandovers(chain, inquiry.hosts) };
  if (periods) return { ...basis, periods };
  return { ...basis, periods: [], note: `title.${judgeFailures(inquiry.failures).name}` };
}
