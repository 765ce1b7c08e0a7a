// Byte strings, as Uint8Array.

import { Invalid } from "./errors.js";

export const utf8 = (text) => new TextEncoder().encode(text);

export function fromUtf8(bytes) {
  try {
    return new TextDecoder("utf-8", { fatal: true, ignoreBOM: true }).decode(bytes);
  } catch {
    throw new Invalid("some text is not UTF-8");
  }
}

export const toHex = (bytes) =>
  Array.from(bytes, (byte) => byte.toString(16).padStart(2, "0")).join("");

export const fromHex = (hex) => Uint8Array.from(hex.match(/../g), (pair) => parseInt(pair, 16));

export function fromBase64(text) {
  try {
    return Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0));
  } catch {
    throw new Invalid("some base64 is malformed");
  }
}

export const toBase64 = (bytes) =>
  btoa(Array.from(bytes, (byte) => String.fromCharCode(byte)).join(""));

/** What begins each message that is hashed or signed, and says what it is for. */
export const tag = (name) => utf8(`bb-mq/1 ${name}\0`);

/** Joins arrays of bytes. */
export function concat(parts) {
  const whole = new Uint8Array(parts.reduce((length, part) => length + part.length, 0));
  let at = 0;
  for (const part of parts) {
    whole.set(part, at);
    at += part.length;
  }
  return whole;
}

export function split(bytes, length) {
  const count = Math.ceil(bytes.length / length);
  return Array.from({ length: count }, (_, i) => bytes.subarray(i * length, (i + 1) * length));
}

/** Byte order, which is the board's. JavaScript's order of strings differs beyond U+FFFF. */
export function compare(left, right) {
  const at = left.findIndex((byte, i) => byte !== right[i]);
  if (at < 0 || at >= right.length) return left.length - right.length;
  return left[at] - right[at];
}

export const equal = (left, right) => compare(left, right) === 0;

/** A big-endian integer. */
export function toNumber(bytes) {
  const number = bytes.reduce((total, byte) => total * 256 + byte, 0);
  if (!Number.isSafeInteger(number)) throw new Invalid("a number is out of range");
  return number;
}

export const sha256 = async (...parts) =>
  new Uint8Array(await crypto.subtle.digest("SHA-256", concat(parts)));
