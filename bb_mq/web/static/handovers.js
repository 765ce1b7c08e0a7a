// Saying when, and to whom, the board was handed over.

import { toHex } from "./bytes.js";
import { literal } from "./dom.js";

export const namesOf = (manifest) => manifest.peers.map(({ name }) => name).join(", ");

export const boardIdOf = (manifest) => literal("code hash", toHex(manifest.boardId));

/** In plain words. */
export function sayHandover(language, { to, period, date }) {
  const values = { date, number: period, names: namesOf(to) };
  return language.say(date ? "handover.dated" : "handover.undated", values);
}

export function detailHandover(language, { to, period }) {
  const values = { number: period, names: namesOf(to), threshold: to.threshold };
  return language.say("details.handover", { ...values, code: boardIdOf(to) });
}
