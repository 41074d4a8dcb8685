"""The installed `filterctl run` with its page, and a plain HTTP client."""

import contextlib
import http.client
import json
import tomllib
from typing import NamedTuple

from tests.support.broker import free_port
from tests.support.cli import filterctl
from tests.support.configs import write_config
from tests.support.gateway import Gateway
from tests.support.waiting import wait_for

TOKEN = "a-token-for-the-tests"
SIGNED = {"Authorization": f"Bearer {TOKEN}"}
MARKUP = '<img src=x onerror="document.title=1"><b>'


def example(name):
    return tomllib.loads(filterctl("init", name).out)


class Reply(NamedTuple):
    status: int
    headers: http.client.HTTPMessage
    body: bytes

    def json(self):
        return json.loads(self.body)


class Client:
    def __init__(self, port):
        self.port = port
        self.origin = f"http://127.0.0.1:{port}"

    def ask(self, path, headers=None, body=None):
        connection = http.client.HTTPConnection("127.0.0.1", self.port, timeout=30)
        with contextlib.closing(connection):
            content = json.dumps(body) if isinstance(body, dict) else body
            connection.request("GET" if body is None else "POST", path, content, headers or {})
            response = connection.getresponse()
            return Reply(response.status, response.headers, response.read())

    def get(self, path):
        reply = self.ask(path)
        assert reply.status == 200, reply.body
        return reply.json()

    def command(self, action, **fields):
        return self.ask("/api/command", SIGNED, {"action": action, **fields}).json()

    def is_live(self):
        with contextlib.suppress(OSError):
            now = self.get("/api/now")
            return now["up"] and now["telemetry"]


class Served(Client):
    """Write what the past should hold to `state` before entering it."""

    def __init__(self, folder, *layers):
        super().__init__(free_port())
        (folder / "token").write_text(f"{TOKEN}\n")
        web = {"port": self.port, "token_file": "token"}
        quick = {"gateway": {"publish_hz": 5, "realtime_priority": 0}}
        self.config = write_config(folder, {"web": web}, *layers, quick)
        self.state = folder / "state"
        self.address = f"{self.origin}/#token={TOKEN}"

    def start(self):
        self.gateway = Gateway(self.config)

    def __enter__(self):
        self.start()
        try:
            wait_for(self.is_live, 60)
        except AssertionError as error:
            self.__exit__()
            raise AssertionError(self.gateway.log) from error
        return self

    def __exit__(self, *error):
        self.gateway.__exit__()
