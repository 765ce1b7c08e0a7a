"""Real HTTP servers on loopback, and a small client."""

import asyncio
import http.client
import json
import threading
from contextlib import contextmanager
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from typing import NamedTuple
from urllib.parse import urlsplit

from bb_mq.web.app import make_app
from bb_mq.web.copies import Copies
from bb_mq.web.server import listen, make_server
from tests.support import wait_until


class Answer(NamedTuple):
    status: int
    headers: http.client.HTTPMessage
    body: bytes

    def json(self):
        return json.loads(self.body)

    def problem(self, status):
        """The detail of what must be a well-formed problem with this status."""
        assert self.status == status, self.body
        assert self.headers["content-type"] == "application/problem+json"
        assert self.headers["cache-control"] == "no-store"
        assert self.json()["status"] == status
        assert ("retry-after" in self.headers) == (status == 503)
        return self.json()["detail"]


def connect(url):
    return http.client.HTTPConnection(urlsplit(url).netloc, timeout=60)


def answer_on(connection):
    try:
        response = connection.getresponse()
        return Answer(response.status, response.headers, response.read())
    finally:
        connection.close()


def fetch(url, path, method="GET", body=None, **headers):
    connection = connect(url)
    connection.request(method, path, body, {k.replace("_", "-"): v for k, v in headers.items()})
    return answer_on(connection)


@contextmanager
def serving(app):
    """The worker's own server, on a thread. Gives its URL."""
    server = make_server(app)
    with listen("127.0.0.1", 0) as listener:
        url = f"http://127.0.0.1:{listener.getsockname()[1]}"
        thread = threading.Thread(target=lambda: asyncio.run(server.serve([listener])))
        thread.start()
        try:
            wait_until(lambda: server.started)
            yield url
        finally:
            server.should_exit = True
            thread.join()


def serving_boards(manifest, *folders, **options):
    return serving(make_app(Copies(manifest, folders), **options))


@contextmanager
def serving_files(folder, cors):
    """What `python -m http.server` serves, with or without leave for other pages to read it."""

    class Handler(SimpleHTTPRequestHandler):
        def end_headers(self):
            if cors:
                self.send_header("Access-Control-Allow-Origin", "*")
            super().end_headers()

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), partial(Handler, directory=folder)) as server:
        threading.Thread(target=server.serve_forever, args=[0.02]).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()
