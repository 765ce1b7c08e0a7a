// From what a voter typed to all that the page will say about it.

import { replacedVotes } from "./counting.js";
import { fingerprintOf } from "./fingerprint.js";
import { Inquiry } from "./inquiry.js";
import { parseQuestion } from "./question.js";
import { isGenuine, namesBoard } from "./receipt.js";
import { isRecent, newestAt, nextClose, publishedBy } from "./times.js";
import { FOREIGN, FORGED, UNREADABLE, forked, judge, judgeFailures, noHost } from "./verdict.js";

const MAX_SHOWN_ITEMS = 200;

/**
 * Returns a `verdict`, with what it rests on: a genuine `receipt`, the `inquiry`, a verified
 * `answer`. `onGenuine` is called as soon as a receipt is verified, before any host is asked.
 */
export async function check(manifest, hosts, text, onGenuine) {
  const { keys, receipt, fault } = parseQuestion(text);
  if (receipt) {
    if (!namesBoard(manifest, receipt)) return { verdict: FOREIGN };
    if (!(await isGenuine(manifest, receipt))) return { verdict: FORGED };
    onGenuine();
  }
  if (fault && (keys.length === 0 || hosts.length === 0)) return { verdict: UNREADABLE[fault] };
  if (hosts.length === 0) return { verdict: noHost(receipt), receipt };

  const inquiry = await Inquiry.open(manifest, hosts);
  if (inquiry.forked) return { verdict: forked(receipt), receipt };
  const found = await inquiry.lookUp(keys);
  if (fault && !found?.items.length) return { verdict: UNREADABLE[fault] };
  if (!found) {
    const verdict = judgeFailures(inquiry.failures, receipt);
    return { verdict, receipt, inquiry, nextClose: await firstHint(inquiry.unpublished) };
  }
  const [answer, next] = await Promise.all([
    complete(manifest, inquiry, found),
    found.latest.final ? null : firstHint(inquiry.sources.map(({ host }) => host)),
  ]);
  const verdict = judge(manifest, answer, receipt);
  return { verdict, receipt, inquiry, answer, manifest, typedKey: keys[0], nextClose: next };
}

/** Adds the dates, and which votes are replaced. */
async function complete(manifest, inquiry, answer) {
  const { items, latest, checkpoint, host, log } = answer;
  const shown = items.slice(0, MAX_SHOWN_ITEMS);
  const dateOf = async (period) => [period, await publishedBy(manifest, host, log, period)];
  const hosts = inquiry.sources.map((source) => source.host);
  const [replaced, confirmed, dates] = await Promise.all([
    replacedVotes(manifest, items, (item) => inquiry.body(item)),
    newestAt(manifest, hosts, checkpoint, latest),
    Promise.all([...new Set(shown.map((item) => item.period))].map(dateOf)),
  ]);
  const isOvertaken = inquiry.sources[0].log.checkpoint.size > checkpoint.size;
  return {
    ...answer,
    shown,
    replaced,
    confirmed,
    isCurrent: latest.final || (isRecent(confirmed) && !isOvertaken),
    dates: new Map(dates),
    fingerprint: await fingerprintOf(manifest, checkpoint),
  };
}

const firstHint = async (hosts) => (await Promise.all(hosts.map(nextClose))).find(Boolean);

/** The newest `count` periods, with fingerprints and dates; or a `note` on why there are none. */
export async function listPeriods(manifest, hosts, count) {
  if (hosts.length === 0) return { periods: [], note: "next.host" };
  const inquiry = await Inquiry.open(manifest, hosts);
  if (inquiry.forked) return { periods: [], note: "title.forked" };
  const periods = await inquiry.fromNewest(async ({ host, log }) => {
    const found = [];
    for await (const period of log.periods()) if (found.push(period) === count) break;
    const described = async (period) => ({
      ...period,
      fingerprint: await fingerprintOf(manifest, await log.headOf(period)),
      date: await publishedBy(manifest, host, log, period),
    });
    return Promise.all(found.map(described));
  });
  if (periods) return { periods };
  return { periods: [], note: `title.${judgeFailures(inquiry.failures).name}` };
}
