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
MAX_NOTE_BYTES = 128 * KIB  # with room for others' 16 post-quantum signatures, of 5 kB each
MAX_KEPT_NOTE_BYTES = 16 * KIB  # as it is stored or sent on, so that the first release reads it
MAX_MANIFEST_BYTES = 256 * KIB
MAX_PARAMETERS_BYTES = 16 * MIB  # of a validator
MAX_ROLL_BYTES = 1 << 36

# Matching `key_pattern`. Peers and posters must agree on these too.
MAX_LINEAR_PATTERN_SIZE = 2500  # sets of characters, with repeats written out, for RE2 to take it
MAX_UNCOUNTED_PATTERN_STEPS = 16_384  # `re` gets any key whose length rules out more than these
MAX_PATTERN_STEPS = 256  # for a longer key; these are counted in Python, and so are far slower
MAX_AUDIT_PATTERN_STEPS = 100_000  # instead, for a published key

# One message. Whatever is larger, such as a record, crosses in pages of these sizes.
MAX_ENDORSEMENT_ROWS = 64
MAX_STATEMENT_BYTES = 128 * KIB
MAX_BROADCAST_BYTES = 512 * KIB
MAX_PAGE_ROWS = 1024
MAX_LIST_ENTRIES = 256  # endorsements or batches, asked for or sent at once
MAX_EVIDENCE_BYTES = 1 * MIB
MAX_TRANSFER_BYTES = 8 * MIB  # of batches in one answer; a larger batch travels alone
MAX_TRANSFER_ITEMS = 32_768
MAX_FILE_PART_BYTES = 1 * MIB
MAX_FAULTS = 8  # that a peer reports of itself, and as many warnings
MAX_FAULT_CHARACTERS = 1000
MAX_REASON_BYTES = 200  # why a validator turned an item down
MAX_RECEIPT_CHARACTERS = 2100
MAX_EVIDENCE_FILE_BYTES = 16 * MIB
MAX_REPLY_BYTES = MAX_BATCH_ITEMS * (MAX_ENTRY_BYTES + 32) + MAX_STATEMENT_BYTES
MAX_REQUEST_BYTES = MAX_BATCH_BYTES + MAX_REPLY_BYTES

# What a peer keeps for posters. Past these, they are told "busy".
MAX_WAITING_BYTES = 96 * MIB
MAX_WAITING_BYTES_PER_POSTER = 48 * MIB
MAX_WAITING_POSTS = 4096
MAX_WAITING_POSTS_PER_POSTER = 2048
MAX_PERIOD_BATCHES = 2_000_000
MAX_POSTER_ROOM_RATIO = 4  # of the room that one of several posters holds, to the room that is free

# Batches that wait for validators. Past these, their items are deferred.
MAX_PARKED_BYTES = 64 * MIB
MAX_PARKED_BYTES_PER_POSTER = 16 * MIB
MAX_PARKED_POSTS = 1024
MAX_PARKED_POSTS_PER_POSTER = 128

# What a peer does in one go.
MAX_SCREENING_SECONDS = 0.02  # on authors' signatures and on receipts
MAX_TURN_BYTES = 4 * MIB  # of posts behind one store commit; a larger batch goes alone
MAX_TURN_ITEMS = 8192
MAX_EVIDENCE_STEPS = 20_000  # endorsements looked at, to answer one request for evidence
MAX_WORK_SHARE = 0.1  # of a peer's time, for each account of each sender
MAX_WORK_BURST_SECONDS = 0.1  # of work that an account may run ahead of its share

# What a peer keeps of another's endorsements, in each period.
MAX_UNBACKED_ROWS = 32_768  # of batches that no honest peer need hold
MAX_UNBACKED_ROWS_WHEN_FULL = 1024  # the same, while the store is past its budget
MAX_UNDER_ENDORSED_BATCHES = 128  # of one poster, before its batches are endorsed apart
MAX_EARLY_ENDORSEMENTS = 16  # in memory: those past that quota, whose batches may yet come
MAX_EXCESS_BYTES = 8 * MIB  # taken only as evidence for a record; doubles with each view

# What else a peer remembers.
MAX_DENIED_POSTS = 4096  # of revoked posters, in one period
MAX_REMEMBERED_STATEMENT_BYTES = 2 * MIB
MAX_ENDING_ORDERS = 16  # one for each operator; also the highest `operators_to_end`
MAX_IGNORED_ORDERS = 32  # that are logged in one period
MAX_REMEMBERED_TREES = 16
MAX_REMEMBERED_OBJECTIONS = 32_768  # to items that broke an admission rule, or had to wait
MAX_REMEMBERED_VALIDATIONS = 65_536
MAX_CONTESTS = 8192  # keys under which posters' items have clashed undecided
MAX_CONTEST_RIVALS = 4

# Reading a board from hosts or peers. `board/reading/ranking.py` explains the first two.
MAX_PACE_RATIO = 2
MAX_SOURCE_LAG_SECONDS = 1.0
MAX_CHECKPOINT_WAIT_SECONDS = 16.0
MAX_OPTIONAL_PACE_SECONDS = 1.5  # so a file of times is waited for 4 s at most
MAX_SOURCE_SILENCE_SECONDS = 15.0
MIN_SOURCE_BYTES_PER_SECOND = 4 * KIB
MAX_SOURCE_OVERHEAD_RATIO = 8  # bytes that a web host may send, for each byte of a file
MAX_BUSY_RETRIES = 5  # for one file, after answers such as 429
MAX_BROKEN_RETRIES = 2  # and after a connection broke
MAX_RETRY_WAIT_SECONDS = 60.0  # all waits for one file together
MAX_REDIRECTS = 5

# Connections of one key that a full peer does not close. Peers and operators can always make them.
MAX_KEPT_CONNECTIONS = 8

# ZeroMQ's queues, for each connection.
MAX_QUEUED_REQUESTS = 8  # at the peer that receives them
MAX_UNSENT_REQUESTS = 128
MAX_QUEUED_REPLIES = 256
MAX_QUEUED_BROADCASTS = 256
# What ZeroMQ may hold of one key's messages, whole or unfinished. A full queue is within it.
MAX_BACKLOG_BYTES = 384 * MIB
MAX_SUBSCRIPTION_BYTES = 1 * MIB  # ever sent to the broadcast port, since ZeroMQ keeps each

# A wait for a peer grows with the round trip to it, up to this one.
MAX_ROUND_TRIP_SECONDS = 2.0

# What a peer reads from one socket before it turns to the others.
MAX_READ_MESSAGES = 256
MAX_READ_SECONDS = 0.02
