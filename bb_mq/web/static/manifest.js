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

function boardIdOf({ origin, threshold, group_key, rules }, peers) {
  const prefixed = (text) => [utf8(text).length >> 8, utf8(text).length & 255, ...utf8(text)];
  const kinds = Object.keys(rules.kinds).sort();
  return sha256(
    utf8("bb-mq/1 board\0"),
    prefixed(origin),
    [peers.length, threshold],
    fromHex(group_key),
    ...peers.flatMap((peer) => [prefixed(peer.name), ...peer.keys]),
    prefixed(rules.key_pattern),
    [kinds.length],
    ...kinds.flatMap((kind) => [prefixed(kind), prefixed(rules.kinds[kind].join(","))]),
  );
}
