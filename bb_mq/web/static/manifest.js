// The manifest that is pinned in this page: the one thing that the page trusts.

import { fromBase64, fromHex, sha256, utf8 } from "./bytes.js";
import { Unsupported } from "./errors.js";

/** Throws `Unsupported` where the browser cannot check hashes and signatures. */
export async function loadManifest(fields) {
  if (!globalThis.crypto?.subtle) {
    throw new Unsupported(
      "it allows no checking of hashes or signatures on a page that was not loaded over https",
    );
  }
  const peers = await Promise.all(fields.peers.map(loadPeer));
  return {
    origin: fields.origin,
    threshold: fields.threshold,
    kinds: Object.keys(fields.rules.kinds),
    peers,
    boardId: await boardIdOf(fields, peers),
  };
}

async function loadPeer({ name, vkey, share_key, link_key }) {
  const [, noteName, id, material] = vkey.match(/^([^+]+)\+([0-9a-f]{8})\+(.+)$/);
  const signKey = fromBase64(material).subarray(1);
  let verifier;
  try {
    verifier = await crypto.subtle.importKey("raw", signKey, "Ed25519", false, ["verify"]);
  } catch {
    throw new Unsupported("it cannot check Ed25519 signatures");
  }
  const keys = [signKey, fromHex(share_key), fromHex(link_key)];
  return { name, noteName, noteId: fromHex(id), verifier, keys };
}

function boardIdOf({ origin, threshold, group_key, rules, version, succeeds }, peers) {
  const kinds = Object.keys(rules.kinds).sort();
  return sha256(
    utf8(version === 1 ? "bb-mq/1 board\0" : "bb-mq/1 board 2\0"),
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
