"""What the stand-ins for a switchboard have in common."""

from bb_mq.protocol.wire import messages as m


class ScriptedPeers:
    """Four peers that answer at once, and list the operator."""

    denied, successor = (), None

    def __enter__(self):
        return self

    def __exit__(self, *_):
        pass

    def round_trip_seconds(self):
        return 0


def signing(published, final):
    """The statuses of four peers that have published this many periods."""
    fields = "signing", published + 1, published, None, final, False, None, 0, (), (), b""
    return [m.Status(*fields)] * 4
