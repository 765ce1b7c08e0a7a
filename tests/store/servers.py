"""Real store servers, and a relay that loses one command or its reply."""

import selectors
import shutil
import socket
import subprocess
import tempfile
import threading
from contextlib import contextmanager, suppress
from pathlib import Path

from bb_mq.deployment.render import render
from bb_mq.store.settings import StoreSettings
from bb_mq.supervision.programs import _embedded_server
from tests.support import wait_until

SERVERS = {"valkey": str(_embedded_server()), "redis": shutil.which("redis-server")}


class Server:
    """Set as the shipped store.conf says, and then by `options`."""

    def __init__(self, folder, program):
        self.folder, self._program, self._process = folder, program, None
        self.socket = folder / "store.sock"
        self.settings = StoreSettings(f"unix://{self.socket}")
        (folder / "store.conf").write_text(render("store.conf", socket=self.socket, folder=folder))

    @property
    def pid(self):
        return self._process.pid

    @property
    def log_folder(self):
        return self.folder / "appendonlydir"

    def restart(self, *options):
        self.kill()
        command = [self._program, self.folder / "store.conf", *map(str, options)]
        self._process = subprocess.Popen(command, stdout=subprocess.DEVNULL)
        wait_until(self._listens)

    def kill(self):
        if self._process:
            self._process.kill()
            self._process.wait()

    def has_exited(self):
        return self._process.poll() is not None

    def _listens(self):
        assert not self.has_exited()
        with socket.socket(socket.AF_UNIX) as probe:
            return probe.connect_ex(str(self.socket)) == 0


@contextmanager
def running_server(program=SERVERS["valkey"]):
    with tempfile.TemporaryDirectory(dir="/tmp") as folder:  # a socket's path must be short
        server = Server(Path(folder), program)
        try:
            server.restart()
            yield server
        finally:
            server.kill()


class Relay:
    """Passes bytes to and from a server, until `cut_at` sees its marker go by."""

    def __init__(self, server):
        self._server, path = server, server.folder / "relay.sock"
        self.settings = StoreSettings(f"unix://{path}")
        self.is_cut = threading.Event()  # while set, every connection is dropped
        self.withheld = b""
        self._marker, self._stored = None, False
        self._listener = socket.socket(socket.AF_UNIX)
        self._listener.bind(str(path))
        self._listener.listen()
        self._ending = threading.Event()
        self._thread = threading.Thread(target=self._run)

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._ending.set()
        self._thread.join()

    def cut_at(self, marker, stored):
        """`stored`: the server gets the command, and only the reply is lost."""
        self._marker, self._stored = marker, stored

    def _run(self):
        with selectors.DefaultSelector() as selector:
            selector.register(self._listener, selectors.EVENT_READ)
            while not self._ending.is_set():
                for key, _ in selector.select(0.05)[:1]:
                    if key.fileobj is self._listener:
                        self._accept(selector)
                    elif not self._pass_on(key.fileobj, key.data):
                        for end in (key.fileobj, key.data):
                            selector.unregister(end)
                            end.close()
            for key in list(selector.get_map().values()):
                key.fileobj.close()

    def _accept(self, selector):
        near, far = self._listener.accept()[0], socket.socket(socket.AF_UNIX)
        far.connect(str(self._server.socket))
        selector.register(near, selectors.EVENT_READ, far)
        selector.register(far, selectors.EVENT_READ, near)

    def _pass_on(self, source, target):
        with suppress(OSError):
            data = source.recv(1 << 20)
            if self._marker and self._marker in data:
                self._marker, self.withheld = None, data
                if self._stored:
                    target.sendall(data)
                    target.recv(1)
                self.is_cut.set()
            if data and not self.is_cut.is_set():
                target.sendall(data)
                return True
        return False
