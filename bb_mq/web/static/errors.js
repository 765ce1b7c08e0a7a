// The ways in which a check can end without an answer. Their messages, which are in English
// only, go in the section of details.

/** Bytes from a host, or a pasted receipt, are malformed or fail verification. */
export class Invalid extends Error {}

/** Two sound chains of manifests part from each other. */
export class Fork extends Invalid {}

/** The host cannot be reached, or will not answer now. */
export class Unavailable extends Error {}

/** The host says that it has no such file. */
export class Missing extends Unavailable {}

/** The host has a board, and says that no period of it is published. */
export class NotPublished extends Unavailable {}

/** This browser lacks something that checking needs. */
export class Unsupported extends Error {}

export const isHostFailure = (error) => error instanceof Invalid || error instanceof Unavailable;

/** The result of `task`, or null if a host lets it down. For what an answer can do without. */
export async function orNothing(task) {
  try {
    return await task();
  } catch (error) {
    if (!isHostFailure(error)) throw error;
    return null;
  }
}
