"""Every bound on what a remote party can make a peer or a client hold or do."""

KIB = 1024
MIB = 1024 * KIB

# Part of the formats: all peers, posters and verifiers must agree on these.
MAX_PEERS = 16
MAX_KEY_BYTES = 1024
MAX_KIND_BYTES = 32
MAX_KINDS = 64
MAX_ENTRY_BYTES = MAX_KEY_BYTES + MAX_KIND_BYTES + 34
MAX_BODY_BYTES = 16 * MIB
MAX_BATCH_ITEMS = 4096
MAX_BATCH_BYTES = 32 * MIB  # of bodies
MAX_NOTE_BYTES = 16 * KIB
MAX_MANIFEST_BYTES = 256 * KIB
