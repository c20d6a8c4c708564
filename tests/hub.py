"""A stand-in for the hub on loopback, which serves folders and fails on request."""

import contextlib
import hashlib
import http.server
import json
import os
import re
import subprocess
import sys
import threading
import time
from urllib.parse import unquote, urlsplit

COMMIT = "f" * 40
_API = re.compile(
    r"/api/(?:models|datasets)/([^/]+/[^/]+)(?:/(revision|tree|paths-info)/([^/]+)(/.*)?)?"
)
_FILE = re.compile(r"(?:/datasets)?/([^/]+/[^/]+)/resolve/([^/]+)/(.+)")


class _Handler(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        hub, path = self.server, unquote(urlsplit(self.path).path)
        asked = self.rfile.read(int(self.headers.get("Content-Length", 0))).decode()
        hub.requests.append((self.command, path, time.monotonic()))
        status, headers, body = hub.fault(self.command, path) or self._answer(path, unquote(asked))
        self.send_response(status)
        for header in ({"X-Repo-Commit": COMMIT, "Content-Length": len(body)} | headers).items():
            self.send_header(*header)
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(body)

    do_HEAD = do_POST = do_GET

    def _answer(self, path, asked):
        api, file = _API.fullmatch(path), _FILE.fullmatch(path)
        if (folder := self.server.repositories.get((api or file or [None] * 2)[1])) is None:
            return 404, {"X-Error-Code": "RepoNotFound"}, b""
        if (api[3] if api else file[2]) not in (None, "main", "v2", COMMIT):
            return 404, {"X-Error-Code": "RevisionNotFound"}, b""
        sizes = {each.name: each.stat().st_size for each in folder.iterdir()}
        if (file and file[3] not in sizes) or (api and api[4]):
            return 404, {"X-Error-Code": "EntryNotFound"}, b""
        if file:
            body = (folder / file[3]).read_bytes()
            return 200, {"ETag": hashlib.sha1(body).hexdigest()}, body
        tree = [{"type": "file", "path": n, "size": size, "oid": n} for n, size in sizes.items()]
        siblings = [{"rfilename": name, "size": size} for name, size in sizes.items()]
        answers = {"tree": tree, "paths-info": [each for each in tree if each["path"] in asked]}
        whole = {"id": api[1], "sha": COMMIT, "siblings": siblings}
        return 200, {}, json.dumps(answers.get(api[2], whole)).encode()

    def log_message(self, *_):
        pass


class Hub(http.server.ThreadingHTTPServer):
    """`fault` may give a status, headers and a body in place of the answer to a request."""

    def __init__(self, home):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.home, self.repositories, self.requests = home, {}, []
        self.fault = lambda method, path: None

    def fail(self, pattern, status, times=10**6, **headers):
        left = iter(range(times))
        headers = {name.replace("_", "-"): value for name, value in headers.items()}

        def fault(method, path):
            if re.search(pattern, f"{method} {path}") and next(left, None) is not None:
                return status, headers, b""

        self.fault = fault

    def environment(self, **more):
        """For a process that knows no other hub, and sends all else to this one as its proxy."""
        here = f"http://127.0.0.1:{self.server_port}"
        kept = {key: os.environ[key] for key in ("PATH", "PYTHONPATH") if key in os.environ}
        quiet = {"HF_HUB_DISABLE_TELEMETRY": "1", "HF_HUB_DISABLE_XET": "1"}
        return (
            kept | quiet | {"HF_ENDPOINT": here, "HTTPS_PROXY": here, "HOME": str(self.home)} | more
        )

    def run(self, code, *arguments, **variables):
        command = [sys.executable, "-c", code, *map(str, arguments)]
        return subprocess.check_output(command, env=self.environment(**variables), text=True)

    def fetched(self):
        return {path.rpartition("/")[2] for method, path, _ in self.requests if method == "GET"}


@contextlib.contextmanager
def serving_hub(home):
    with Hub(home) as hub:
        threading.Thread(target=hub.serve_forever, daemon=True).start()
        yield hub
        hub.shutdown()
