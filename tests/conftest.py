import signal
import sys

from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")

# A shell makes its background jobs ignore Ctrl-C, and the commands that we interrupt would too.
signal.signal(signal.SIGINT, signal.default_int_handler)

_RECURSION_LIMIT = sys.getrecursionlimit()


def pytest_collection_finish():
    # Importing py_ecc raises it so far that deep input would overrun the stack instead.
    sys.setrecursionlimit(_RECURSION_LIMIT)
