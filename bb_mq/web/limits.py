"""Every bound on what an HTTP client can make the web worker hold or do."""

from bb_mq.limits import KIB, MIB

MAX_OPEN_CONNECTIONS = 8192
MAX_HEAD_BYTES = 32 * KIB  # the request line and the headers
MAX_HEAD_SECONDS = 10
MAX_IDLE_SECONDS = 75  # longer than proxies keep a connection, so that they are the ones to end it

MAX_REQUEST_BYTES = 48 * MIB  # a full batch of bodies in base64, with its keys
MAX_UPLOAD_SECONDS = 120
MAX_IN_FLIGHT_BYTES = 128 * MIB
MAX_IN_FLIGHT_ITEMS = 16384

# Posts with no token. They have as much room in flight again, and so take none from the others.
MAX_RELAYED_ITEMS = 64  # in one request
MAX_COUNTED_POSTS = 500_000  # authors and items whose rate is being counted
MAX_WAITING_REPEATS = 64  # items that may be published already, and are being looked for
MAX_REPEAT_TIME_SHARE = 0.1  # of the worker's time, that goes into looking for those

MAX_WAITING_BODY_FILES = 1024  # to be checked before they are served
MAX_WAITING_DOWNLOADS = 128  # of single bodies, likewise
MAX_WAITING_LOOKUPS = 128
MAX_LOOKUP_ITEMS = 1000  # past this, the page reads the board's files instead
