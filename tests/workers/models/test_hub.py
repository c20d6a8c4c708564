"""Fetching, from a stand-in for the hub on loopback."""

import hashlib
import http.server
import json
import os
import subprocess
import sys
import threading

import pytest

COMMIT = "f" * 40
SHARDS = {"weight_map": {"a": "model-1.safetensors", "b": "model-2.safetensors"}}
FILES = {
    "config.json": "{}",
    "model.safetensors.index.json": json.dumps(SHARDS),
    **dict.fromkeys(["model-1.safetensors", "model-2.safetensors", "pytorch_model.bin"], "weights"),
}
FETCH = """
import sys
from workers.errors import InputError
from workers.models.locate import locate, needs_download, weight_files
try:
    source = locate("models.base", sys.argv[1])
    print(source.revision, needs_download(source), *(path.name for path in weight_files(source)))
except InputError as error:
    print(error)
"""


class Hub(http.server.BaseHTTPRequestHandler):
    def do_HEAD(self):
        _, _, repository, _, revision, name = [*self.path.split("/"), *[""] * 5][:6]
        content = FILES.get(name, "")
        problems = [
            (repository == "gated", 403, "GatedRepo"),
            (revision not in ("v2", COMMIT), 404, "RevisionNotFound"),
            (name not in FILES, 404, "EntryNotFound"),
        ]
        _, status, code = next((each for each in problems if each[0]), (None, 200, ""))
        self.send_response(status)
        etag = hashlib.sha1(name.encode()).hexdigest()
        headers = {"X-Error-Code": code, "X-Repo-Commit": COMMIT, "ETag": etag}
        for header in (headers | {"Content-Length": len(content)}).items():
            self.send_header(*header)
        self.end_headers()
        return name

    def do_GET(self):
        self.server.fetched.append(name := self.do_HEAD())
        self.wfile.write(FILES.get(name, "").encode())


@pytest.fixture
def hub(tmp_path):
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Hub) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()

        def fetch(name, offline=False):
            env = {k: v for k, v in os.environ.items() if k in ("PATH", "PYTHONPATH")}
            env |= {"HF_ENDPOINT": f"http://127.0.0.1:{server.server_port}", "HOME": str(tmp_path)}
            env |= {"HF_HUB_DISABLE_TELEMETRY": "1", "HF_HUB_OFFLINE": str(int(offline))}
            env |= {"HF_HUB_DISABLE_XET": "1"}
            return subprocess.check_output([sys.executable, "-c", FETCH, name], env=env, text=True)

        server.fetched, server.fetch = [], fetch
        yield server
        server.shutdown()


def test_one_weight_format_of_a_revision_is_fetched_and_then_serves_offline(hub):
    shards = "model-1.safetensors model-2.safetensors\n"
    assert hub.fetch("owner/model@v2") == f"{COMMIT} True {shards}"
    assert set(hub.fetched) & set(FILES) == set(FILES) - {"pytorch_model.bin"}
    assert hub.fetch("owner/model@v2", offline=True) == f"{COMMIT} False {shards}"


@pytest.mark.parametrize(
    ("name", "message"), [("owner/gated@v2", "accept its terms"), ("owner/model@v3", "no revision")]
)
def test_what_the_hub_refuses_is_explained(hub, name, message):
    assert message in hub.fetch(name)
