// The form of a manifest. A host's manifest is trusted for its board id, so two that mean different
// things must never give the same id: a threshold of -253 would go into the hash as 3.

import { Invalid, Unavailable } from "./errors.js";

const VERSION = 2;

// Each of these makes a test for a value from JSON.
const text = (pattern) => (value) => typeof value === "string" && pattern.test(value);
const hex = (bytes) => text(new RegExp(`^[0-9a-f]{${2 * bytes}}$`, "i"));
const between = (low, high) => (value) => Number.isInteger(value) && low <= value && value <= high;
const optional = (test) => (value) => value === undefined || value === null || test(value);
const listOf = (test) => (value) => Array.isArray(value) && value.every(test);
const isObject = (value) => typeof value === "object" && value !== null && !Array.isArray(value);
const having = (tests) => (value) =>
  isObject(value) && Object.entries(tests).every(([name, test]) => test(value[name]));
const only = (tests) => (value) =>
  having(tests)(value) && Object.keys(value).every((name) => Object.hasOwn(tests, name));
const byName = (isName, test) => (value) =>
  isObject(value) && Object.entries(value).every(([name, each]) => isName(name) && test(each));

const isName = text(/^[a-z0-9][a-z0-9_-]{0,31}$/);
const isWord = text(/^[A-Za-z0-9][\w.-]{0,63}$/);
const isCount = between(0, Number.MAX_SAFE_INTEGER);

const isPeer = having({
  name: isName,
  vkey: text(/^[^+]+\+[0-9a-f]{8}\+A[Q-Za-f][A-Za-z0-9+/]{42}$/), // 01, and then 32 bytes
  share_key: hex(96),
  link_key: hex(32),
});

const hasFields = having({
  version: between(1, VERSION),
  origin: text(/^[!-*,-~]{1,200}$/),
  group_key: hex(96),
  peers: listOf(isPeer),
  rules: having({
    kinds: byName(isName, listOf(isName)),
    key_pattern: optional(text(/^.{0,1024}$/su)),
  }),
});

const isAdmission = only({
  max_bytes: optional(between(0, 2 ** 32 - 1)),
  authors: optional(only({ sha256: hex(32), size: isCount, count: isCount })),
  counts: optional(text(/^latest$/)),
  after: optional(isName),
  validator: optional(
    only({ name: isWord, version: isWord, parameters: only({ sha256: hex(32), size: isCount }) }),
  ),
});

/** Throws `Invalid` if it is malformed. */
export function checkManifest(fields) {
  if (Number.isInteger(fields?.version) && fields.version > VERSION) {
    throw new Unavailable(
      `a manifest is in format version ${fields.version}; this page reads up to version ${VERSION}`,
    );
  }
  if (!hasFields(fields) || !isConsistent(fields)) throw new Invalid("a manifest is malformed");
}

function isConsistent({ version, origin, threshold, peers, rules, succeeds }) {
  const kinds = Object.keys(rules.kinds);
  const isKind = (name) => kinds.includes(name);
  return (
    between(1, 16)(peers.length) &&
    between(Math.floor((2 * peers.length) / 3) + 1, peers.length)(threshold) &&
    new Set(peers.map(({ name }) => name)).size === peers.length &&
    peers.every(({ name, vkey }) => vkey.startsWith(`${origin}/${name}+`)) &&
    between(1, 64)(kinds.length) &&
    Object.values(rules.kinds).every(listOf(isKind)) &&
    (version === 1 ||
      (optional(byName(isKind, isAdmission))(rules.admit) &&
        optional(having({ previous: hex(32), first: hex(32) }))(succeeds)))
  );
}
