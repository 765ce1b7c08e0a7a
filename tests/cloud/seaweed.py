"""A real S3 server, SeaweedFS, on loopback."""

import json
import secrets
import subprocess
from contextlib import suppress
from http.client import HTTPConnection, HTTPException
from pathlib import Path

from bb_mq.deployment.ports import free_ports
from tests.support import wait_until

KEY_ID, SECRET = "test-key", "test-secret"
BUCKET = "boards"  # anybody may read it, and only the key may list it or write


class Seaweed:
    def __init__(self, program, folder):
        self._folder, self._process = folder, None
        servers = ("master", "volume", "filer", "s3")
        names = [f"{server}.port{kind}" for server in servers for kind in ("", ".grpc")]
        ports = dict(zip(names, free_ports(len(names)), strict=True))
        self.port = ports["s3.port"]
        self.url = f"http://127.0.0.1:{self.port}"
        # It makes these whatever its folder is.
        self._sockets = [
            Path(f"/tmp/seaweedfs-{server}-grpc-{ports[f'{server}.port.grpc']}.sock")
            for server in servers
        ]
        credentials = [{"accessKey": KEY_ID, "secretKey": SECRET}]
        identities = [
            {"name": "writer", "credentials": credentials, "actions": ["Admin"]},
            {"name": "anonymous", "actions": [f"Read:{BUCKET}"]},
        ]
        (folder / "s3.json").write_text(json.dumps({"identities": identities}))
        self._command = [
            *(program, "server", "-s3", "-dir=.", "-s3.config=s3.json"),
            *("-ip=127.0.0.1", "-ip.bind=127.0.0.1", "-s3.ip.bind=127.0.0.1"),
            *("-master.telemetry=false", "-master.peers=none", "-s3.port.iceberg=0"),
            *("-master.volumeSizeLimitMB=256", "-volume.max=100", "-volume.minFreeSpace=0"),
            *("-filer.localSocket=filer.sock", "-s3.localSocket=s3.sock"),
            *(f"-{name}={port}" for name, port in ports.items()),
        ]

    def start(self):
        """Returns once it stores a file and serves it. Its first write makes the bucket."""
        from obstore.exceptions import BaseError
        from obstore.store import S3Store

        # It would take AWS_* variables for its own keys. Adding a second volume takes it 15 s.
        environment = {"HOME": str(self._folder), "WEED_MASTER_VOLUME_GROWTH_COPY_1": "1"}
        with open(self._folder / "log", "ab") as log:
            self._process = subprocess.Popen(
                self._command, cwd=self._folder, env=environment, stdout=log, stderr=log
            )
        self.files = S3Store(
            BUCKET,
            endpoint=self.url,
            access_key_id=KEY_ID,
            secret_access_key=SECRET,
            client_options={"allow_http": True},
            retry_config={"max_retries": 0},
        )

        def is_ready():
            assert self._process.poll() is None, (self._folder / "log").read_text()[-3000:]
            with suppress(BaseError, OSError, HTTPException):
                self.files.put("ready", token := secrets.token_bytes(8))
                return self.get("ready")[1] == token
            return False

        wait_until(is_ready, 120)

    def kill(self):
        if self._process:
            self._process.kill()
            self._process.wait()
        for path in self._sockets:
            path.unlink(missing_ok=True)

    def get(self, path):
        """The response and its body, as anybody gets them over plain HTTP."""
        connection = HTTPConnection("127.0.0.1", self.port, timeout=60)
        try:
            connection.request("GET", f"/{BUCKET}/{path}")
            response = connection.getresponse()
            return response, response.read()
        finally:
            connection.close()

    def paths(self, prefix):
        found = self.files.list(prefix).collect()
        return sorted(each["path"].removeprefix(f"{prefix}/") for each in found)
