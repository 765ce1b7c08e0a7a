// The manifest that is pinned in this page: the one thing that the page trusts.

import { fromBase64, fromHex, sha256, tag, utf8 } from "./bytes.js";
import { Unsupported } from "./errors.js";
import { noteKey } from "./notes.js";

// The types of key in a signed note.
const [ED25519, COSIGNATURE, OTHER] = [[0x01], [0x04], [0xff]];

/** Throws `Unsupported` where the browser cannot check hashes and signatures. */
export async function loadManifest(fields) {
  if (!globalThis.crypto?.subtle) {
    throw new Unsupported(
      "the browser allows no checking of hashes or signatures on a page that was not loaded over https",
    );
  }
  const peers = await Promise.all(fields.peers.map(loadPeer));
  const groupKey = fromHex(fields.group_key);
  const admit = fields.rules.admit ?? {};
  return {
    origin: fields.origin,
    threshold: fields.threshold,
    kinds: Object.keys(fields.rules.kinds),
    clashes: fields.rules.kinds,
    latestKinds: Object.keys(admit).filter((kind) => admit[kind].counts === "latest"),
    peers,
    groupKey,
    groupNoteKey: await noteKey(fields.origin, OTHER, tag("threshold"), groupKey),
    boardId: await boardIdOf(fields, peers),
  };
}

async function loadPeer({ name, vkey, share_key, link_key }) {
  const [, noteName, material] = vkey.match(/^([^+]+)\+[0-9a-f]{8}\+(.+)$/);
  const signKey = fromBase64(material).subarray(1);
  let verifier;
  try {
    verifier = await crypto.subtle.importKey("raw", signKey, "Ed25519", false, ["verify"]);
  } catch {
    throw new Unsupported("the browser cannot check Ed25519 signatures");
  }
  return {
    name,
    verifier,
    noteKey: await noteKey(noteName, ED25519, signKey),
    timeKey: await noteKey(noteName, COSIGNATURE, signKey),
    keys: [signKey, fromHex(share_key), fromHex(link_key)],
  };
}

function boardIdOf({ origin, threshold, group_key, rules, version, succeeds }, peers) {
  const kinds = Object.keys(rules.kinds).sort();
  return sha256(
    tag(version === 1 ? "board" : "board 2"),
    prefixed(origin),
    [peers.length, threshold],
    fromHex(group_key),
    ...peers.flatMap((peer) => [prefixed(peer.name), ...peer.keys]),
    prefixed(rules.key_pattern),
    [kinds.length],
    ...kinds.flatMap((kind) => [prefixed(kind), prefixed(rules.kinds[kind].join(","))]),
    ...(version === 1 ? [] : secondVersionParts(rules.admit ?? {}, succeeds)),
  );
}

function secondVersionParts(admit, succeeds) {
  const kinds = Object.keys(admit).sort();
  const ids = succeeds ? fromHex(succeeds.previous + succeeds.first) : [];
  return [[kinds.length], ...kinds.flatMap((kind) => admissionParts(kind, admit[kind])), sized(ids)];
}

function admissionParts(kind, { max_bytes, authors, counts, after, validator }) {
  const pinned = (file) => [...fromHex(file.sha256), ...bigEndian(file.size, 8)];
  const named = ({ name, version }) => [...prefixed(name), ...prefixed(version)];
  return [
    prefixed(kind),
    sized(max_bytes === undefined ? [] : bigEndian(max_bytes, 4)),
    sized(authors ? [...pinned(authors), ...bigEndian(authors.count, 8)] : []),
    prefixed(counts ?? ""),
    prefixed(after ?? ""),
    sized(validator ? [...named(validator), ...pinned(validator.parameters)] : []),
  ];
}

const sized = (bytes) => [...bigEndian(bytes.length, 2), ...bytes];
const prefixed = (text) => sized(utf8(text));
const bigEndian = (number, length) => fromHex(number.toString(16).padStart(2 * length, "0"));
