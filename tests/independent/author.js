// An author in a browser, written from docs/formats.md alone. It needs nothing but WebCrypto.

const ORDER = 0xffffffff00000000ffffffffffffffffbce6faada7179e84f3b9cac2fc632551n;
const SCHEMES = {
  ed25519: { number: 1, algorithm: { name: "Ed25519" } },
  p256: { number: 2, algorithm: { name: "ECDSA", namedCurve: "P-256", hash: "SHA-256" } },
};

const join = (...parts) => Uint8Array.from(parts.flatMap(part => [...part]));
const text = string => new TextEncoder().encode(string);
const hex = Uint8Array.fromHex;
const uint = (bytes, value) => hex(value.toString(16).padStart(2 * bytes, "0"));
const sized = (data = []) => join(uint(2, data.length), data);
const word = (string = "") => sized(text(string));
const tag = name => text(`bb-mq/1 ${name}\0`);
const sha256 = async data => new Uint8Array(await crypto.subtle.digest("SHA-256", data));

function encodePeer({ name, vkey, share_key, link_key }) {
  const material = Uint8Array.fromBase64(vkey.split("+").slice(2).join("+"));
  return join(word(name), material.slice(1), hex(share_key), hex(link_key));
}

function encodeAdmit(kind, { max_bytes, authors, counts, after, validator }) {
  const pin = ({ sha256, size }) => join(hex(sha256), uint(8, size));
  const check = ({ name, version, parameters }) => join(word(name), word(version), pin(parameters));
  return join(
    word(kind),
    sized(max_bytes === undefined ? [] : uint(4, max_bytes)),
    sized(authors && join(pin(authors), uint(8, authors.count))),
    word(counts),
    word(after),
    sized(validator && check(validator)),
  );
}

// Of a version 2 manifest as bb-mq writes it, with each clash on both sides.
async function electionId({ origin, threshold, group_key, peers, rules, succeeds }) {
  if (succeeds) return hex(succeeds.first);
  const [kinds, admitted] = [rules.kinds, rules.admit].map(each => Object.keys(each).sort());
  return sha256(
    join(
      tag("board 2"),
      word(origin),
      [peers.length, threshold],
      hex(group_key),
      ...peers.map(encodePeer),
      word(rules.key_pattern),
      [kinds.length],
      ...kinds.map(kind => join(word(kind), word(rules.kinds[kind].toSorted().join(",")))),
      [admitted.length],
      ...admitted.map(kind => encodeAdmit(kind, rules.admit[kind])),
      sized(),
    ),
  );
}

const authors = {};

// Returns the public key as WebCrypto exports it, for the operator's table of authors.
async function enrol(scheme) {
  const pair = await crypto.subtle.generateKey(SCHEMES[scheme].algorithm, false, ["sign"]);
  const raw = new Uint8Array(await crypto.subtle.exportKey("raw", pair.publicKey));
  const publicKey = scheme === "p256" ? join([2 + (raw[64] & 1)], raw.slice(1, 33)) : raw;
  authors[scheme] = { publicKey, privateKey: pair.privateKey };
  return `${scheme}:${raw.toBase64({ alphabet: "base64url", omitPadding: true })}`;
}

// Returns the envelope in base64, and for P-256 also its twin with the high s.
async function sign({ relay, scheme, kind, key, counter, payload }) {
  const manifest = await (await fetch(`${relay}/manifest.json`)).json();
  const { number, algorithm } = SCHEMES[scheme];
  const { publicKey, privateKey } = authors[scheme];
  const head = join(text("bbe"), [1, number], publicKey, uint(8, counter));
  const [id, hash] = [await electionId(manifest), await sha256(text(payload))];
  const message = join(tag("author"), id, head, word(kind), word(key), hash);
  const signature = new Uint8Array(await crypto.subtle.sign(algorithm, privateKey, message));
  const envelope = (...parts) => join(head, ...parts, text(payload)).toBase64();
  if (scheme === "ed25519") return { body: envelope(signature) };
  const [r, s] = [signature.slice(0, 32), BigInt(`0x${signature.slice(32).toHex()}`)];
  const low = s > ORDER / 2n ? ORDER - s : s;
  return { body: envelope(r, uint(32, low)), twin: envelope(r, uint(32, ORDER - low)) };
}

async function post({ relay, kind, key, body }) {
  const response = await fetch(`${relay}/v1/items`, {
    method: "POST",
    headers: { "Content-Type": "application/json" },
    body: JSON.stringify({ kind, key, body }),
  });
  return { status: response.status, answer: await response.json() };
}
