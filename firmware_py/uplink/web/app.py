"""The routes."""

import gzip
import time
from collections.abc import Callable, Iterator
from functools import wraps
from pathlib import Path
from typing import Any

import bottle
import msgspec
from bottle import HTTPError, request, response

from firmware_py.config.root import Config
from firmware_py.errors import Failure, InputError
from firmware_py.protocol.messages import timestamp
from firmware_py.uplink.commands.request import MAX_COMMAND_BYTES, OVERSIZED
from firmware_py.uplink.snapshot import Snapshot, Submitted
from firmware_py.uplink.web import downloads, metrics, queries, simulator
from firmware_py.uplink.web.access import Access
from firmware_py.uplink.web.facts import facts

SUBMITTED = "filterctl.submitted"
"""In the environment: the command that the server passed on as its request arrived."""
_STATIC = Path(__file__).with_name("static")
_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript"}
_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; "
        "connect-src 'self'; frame-src 'self'; base-uri 'none'; form-action 'none'; "
        "frame-ancestors 'none'; require-trusted-types-for 'script'"
    ),
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Cache-Control": "no-store",
}
_REPORTS = "/api/report/"
_REPORT_POLICY = (
    "default-src 'none'; style-src 'unsafe-inline'; img-src data:; frame-ancestors 'self'"
)
"""A report is one file with its styles inside and no script, which the page shows in a frame."""
_COMPRESS_FROM_BYTES = 16_384
_KINDS = "<kind:re:telemetry|events|cycles|commands>"


class _App(bottle.Bottle):  # type: ignore[misc]
    def default_error_handler(self, error: Any) -> bytes:
        _add_headers()
        if "text/html" in _header("ACCEPT"):  # a person will read it, as in a report's frame
            response.content_type = "text/plain; charset=utf-8"
            return str(error.body).encode(errors="replace")
        return _json({"error": error.body})


def build_app(config: Config, snapshot: Snapshot) -> object:
    routes = _Routes(config, snapshot)
    app = _App()
    app.add_hook("before_request", routes.admit)
    app.add_hook("after_request", _add_headers)
    app.install(_explained)
    app.get("/", callback=routes.static)
    app.get("/static/<name>", callback=routes.static)
    app.get("/healthz", callback=routes.healthz)
    app.get("/metrics", callback=routes.metrics)
    app.get("/api/site", callback=routes.site)
    app.get("/api/now", callback=routes.now)
    app.get(f"/api/history/{_KINDS}", callback=routes.history)
    app.get(f"/api/history/{_KINDS}.csv", callback=routes.download)
    app.get("/api/trend", callback=routes.trend)
    app.get("/api/totals", callback=routes.totals)
    app.get("/api/entries", callback=routes.entries)
    app.get(f"{_REPORTS}<kind:re:shift|cycle>", callback=routes.report)
    app.post("/api/command", callback=routes.command)
    if config.web and config.web.simulator_socket:
        app.route("/api/simulator", ["GET", "POST"], routes.simulator)
    return app


def _add_headers() -> None:
    response.headers.update(_HEADERS)
    if request.environ["PATH_INFO"].startswith(_REPORTS):
        response.set_header("Content-Security-Policy", _REPORT_POLICY)


def _explained(route: Callable[..., object]) -> Callable[..., object]:
    """Errors become answers here, as bottle would print each one on standard error."""

    @wraps(route)
    def explained(**parts: str) -> object:
        try:
            return route(**parts)
        except InputError as error:
            raise HTTPError(400, str(error)) from None
        except Failure as error:
            raise HTTPError(503, str(error)) from None
        except HTTPError:
            raise
        except Exception as error:
            raise HTTPError(500, f"Internal error: {error!r:.200}. Report this.") from None

    return explained


class _Routes:
    def __init__(self, config: Config, snapshot: Snapshot) -> None:
        assert config.web is not None
        self._config, self._web, self._snapshot = config, config.web, snapshot
        self._access = Access(config.web)
        self._files = {path.name for path in _STATIC.iterdir()}
        self._run = timestamp(time.time())

    def admit(self, writes: bool = False) -> None:
        # From the environment, because bottle's own reader fails on bytes that are not UTF-8.
        headers = {k[5:]: value for k, value in request.environ.items() if k.startswith("HTTP_")}
        if refusal := self._access.refusal(headers, writes=writes):
            challenge = {"WWW-Authenticate": "Bearer"} if refusal[0] == 401 else {}
            raise HTTPError(*refusal, headers=challenge)

    def static(self, name: str = "index.html") -> bytes:
        if name not in self._files:
            raise HTTPError(404, "There is no such file. The page is at /.")
        path = _STATIC / name
        response.content_type = f"{_TYPES.get(path.suffix, 'image/svg+xml')}; charset=utf-8"
        return path.read_bytes()

    def healthz(self) -> bytes:
        """`ok` and `silence_s`. Status 503 after 3 s of silence from the loop; a trip is 200."""
        snapshot = self._snapshot
        if not metrics.is_up(snapshot):
            response.status = 503
        return _json({"ok": metrics.is_up(snapshot), "silence_s": round(snapshot.silence_s, 1)})

    def metrics(self) -> str:
        """Metrics for Prometheus."""
        response.content_type = "text/plain; version=0.0.4; charset=utf-8"
        return metrics.exposition(self._snapshot)

    def site(self) -> bytes:
        """The `description`, with the caller's `role`: `read_only`, `locked` or `operator`."""
        if self._snapshot.description is None:
            raise Failure("The controller is still starting. Try again shortly.")
        role = self._access.role(_header("AUTHORIZATION"))
        return _json(
            self._snapshot.description | facts(self._config) | {"run": self._run, "role": role}
        )

    def now(self) -> bytes:
        """The latest `telemetry`, the `overview`, the uplink's `health`, and `up`."""
        snapshot = self._snapshot
        return _json(
            {
                "run": self._run,
                "time": timestamp(time.time()),
                "up": metrics.is_up(snapshot),
                "telemetry": snapshot.telemetry,
                "overview": snapshot.overview,
                "health": snapshot.health,
            }
        )

    def history(self, kind: str) -> bytes:
        """A list, oldest first."""
        return _json(
            queries.rows(self._snapshot.history, kind, queries.parse(request.query_string))
        )

    def trend(self) -> bytes:
        """The least and greatest of `fields`, in 600 intervals from `start`."""
        return _json(queries.trend_of(self._snapshot.history, request.query_string))

    def totals(self) -> bytes:
        """A period's totals, from `start`."""
        return _json(queries.totals_of(self._snapshot.history, request.query_string))

    def entries(self) -> bytes:
        """Recent entries that are not withdrawn."""
        return _json(queries.entries(self._snapshot.history))

    def report(self, kind: str) -> bytes:
        """The report of a period from `start`, or of one `cycle`."""
        # Loaded on first use, to keep the uplink small.
        from firmware_py.reports.cycle import cycle_report
        from firmware_py.reports.shift import shift_report

        history, text = self._snapshot.history, request.query_string
        if kind == "shift":
            made = shift_report(history, *queries.span_of(text), None)
        else:
            made = cycle_report(history, queries.cycle_of(text), None)
        response.content_type = "text/html; charset=utf-8"
        return made

    def download(self, kind: str) -> Iterator[bytes]:
        """The same as a download, of any length. Two run at a time, and a third waits."""
        query = queries.parse(request.query_string, download=True)
        name = downloads.file_name(self._config.gateway.node, kind, query)
        chunks = downloads.csv_chunks(self._snapshot.history, kind, query)
        response.content_type = "text/csv; charset=utf-8"
        response.set_header("Content-Disposition", f'attachment; filename="{name}"')
        return chunks

    def command(self) -> bytes:
        """Takes a command and returns its `ack`. A refusal is status 200, with `ok` false."""
        submitted = request.environ.get(SUBMITTED)
        return _json((submitted or self._snapshot.submit(Submitted(self._written()))).answer())

    def simulator(self) -> bytes:
        assert self._web.simulator_socket is not None
        asked = self._written() if request.method == "POST" else {}
        return _json(simulator.ask(self._web.simulator_socket, asked))

    def _written(self) -> object:
        """The body of a request that changes something, if its sender may do that."""
        self.admit(writes=True)
        body = request.environ["wsgi.input"].read(MAX_COMMAND_BYTES + 1)
        if len(body) > MAX_COMMAND_BYTES:
            raise HTTPError(413, OVERSIZED)
        try:
            return msgspec.json.decode(body.removeprefix(b"\xef\xbb\xbf"))
        except (msgspec.DecodeError, UnicodeError, RecursionError):
            raise InputError('The body is not JSON. Send, say, {"action": "stop"}.') from None


def _header(name: str) -> str:
    return str(request.environ.get(f"HTTP_{name}", ""))


def _json(content: object) -> bytes:
    response.content_type = "application/json"
    body = msgspec.json.encode(content)
    if len(body) >= _COMPRESS_FROM_BYTES and "gzip" in _header("ACCEPT_ENCODING"):
        response.set_header("Content-Encoding", "gzip")
        return gzip.compress(body, 1)
    return body
