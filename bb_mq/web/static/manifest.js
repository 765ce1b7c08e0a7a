// One manifest by itself: the keys and rules of one set of peers. See chain.js for how they follow
// one another.

import { fromBase64, fromHex, sha256, tag, toHex, utf8 } from "./bytes.js";
import { Invalid, Unsupported } from "./errors.js";
import { noteKey } from "./notes.js";
import { checkManifest } from "./shapes.js";

// The types of key in a signed note.
const [ED25519, COSIGNATURE, OTHER] = [[0x01], [0x04], [0xff]];

// Each file of a chain repeats all the manifests before it.
const loaded = new Map();

export function manifestText(fields) {
  try {
    return JSON.stringify(fields);
  } catch {
    throw new Invalid("a manifest is nested too deeply");
  }
}

/** Throws `Invalid` if it is malformed, and `Unsupported` where the browser cannot check it. */
export function loadManifest(fields) {
  checkManifest(fields);
  const text = manifestText({ ...fields, history: null });
  if (!loaded.has(text)) loaded.set(text, load(fields));
  return loaded.get(text);
}

async function load({ version, origin, threshold, group_key, rules, ...fields }) {
  if (!globalThis.crypto?.subtle) {
    throw new Unsupported(
      "the browser allows no checking of hashes or signatures " +
        "on a page that was not loaded over https",
    );
  }
  const peers = await Promise.all(fields.peers.map((peer) => loadPeer(origin, peer)));
  const groupKey = fromHex(group_key);
  const [admit, succeeds] = version === 1 ? [{}] : [rules.admit ?? {}, fields.succeeds];
  const kinds = Object.keys(rules.kinds).sort();
  const clash = (a, b) => rules.kinds[a].includes(b) || rules.kinds[b].includes(a);
  const clashes = Object.fromEntries(kinds.map((a) => [a, kinds.filter((b) => clash(a, b))]));
  const lastingRules = [
    prefixed(rules.key_pattern ?? ""),
    [kinds.length],
    ...kinds.flatMap((kind) => [prefixed(kind), prefixed(clashes[kind].join(","))]),
  ];
  const boardId = await sha256(
    tag(version === 1 ? "board" : "board 2"),
    prefixed(origin),
    [peers.length, threshold],
    groupKey,
    ...peers.flatMap((peer) => [prefixed(peer.name), ...peer.keys]),
    ...lastingRules,
    ...(version === 1 ? [] : secondVersionParts(admit, succeeds)),
  );
  return {
    origin,
    threshold,
    kinds,
    clashes,
    latestKinds: Object.keys(admit).filter((kind) => admit[kind].counts),
    signedKinds: Object.keys(admit).filter((kind) => admit[kind].authors),
    peers,
    groupKey,
    groupNoteKey: await noteKey(origin, OTHER, tag("threshold"), groupKey),
    boardId,
    succeeds: succeeds && { previous: fromHex(succeeds.previous), first: fromHex(succeeds.first) },
    /** A hash of all that a successor must keep. */
    lasting: await sha256(prefixed(origin), ...lastingRules),
    allKeys: [groupKey, ...peers.flatMap((peer) => peer.keys)].map(toHex),
  };
}

async function loadPeer(origin, { name, vkey, share_key, link_key }) {
  const signKey = fromBase64(vkey.slice(-44)).subarray(1);
  let verifier;
  try {
    verifier = await crypto.subtle.importKey("raw", signKey, "Ed25519", false, ["verify"]);
  } catch {
    throw new Unsupported("the browser cannot check Ed25519 signatures");
  }
  return {
    name,
    verifier,
    noteKey: await noteKey(`${origin}/${name}`, ED25519, signKey),
    timeKey: await noteKey(`${origin}/${name}`, COSIGNATURE, signKey),
    keys: [signKey, fromHex(share_key), fromHex(link_key)],
  };
}

function secondVersionParts(admit, succeeds) {
  const kinds = Object.keys(admit).sort();
  const ids = succeeds ? fromHex(succeeds.previous + succeeds.first) : [];
  const rules = kinds.flatMap((kind) => admissionParts(kind, admit[kind]));
  return [[kinds.length], ...rules, sized(ids)];
}

function admissionParts(kind, { max_bytes, authors, counts, after, validator }) {
  const pinned = (file) => [...fromHex(file.sha256), ...bigEndian(file.size, 8)];
  const named = ({ name, version }) => [...prefixed(name), ...prefixed(version)];
  return [
    prefixed(kind),
    sized(Number.isInteger(max_bytes) ? bigEndian(max_bytes, 4) : []),
    sized(authors ? [...pinned(authors), ...bigEndian(authors.count, 8)] : []),
    prefixed(counts ?? ""),
    prefixed(after ?? ""),
    sized(validator ? [...named(validator), ...pinned(validator.parameters)] : []),
  ];
}

const sized = (bytes) => [...bigEndian(bytes.length, 2), ...bytes];
const prefixed = (text) => sized(utf8(text));
const bigEndian = (number, length) => fromHex(number.toString(16).padStart(2 * length, "0"));
