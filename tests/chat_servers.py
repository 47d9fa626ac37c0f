"""OpenAI-compatible servers on loopback: a stand-in that can fail, and `transformers serve` itself."""

import json
import os
import socket
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.request import urlopen

import psutil


def text_of(request):
    return "".join(part.get("text", "<image>") for message in request["messages"] for part in message["content"])


def copy_the_draft(request):
    """Answer with the last JSON of the prompt, which is the draft, or else the plan at constant velocity."""
    text = text_of(request)
    return text[text.rindex('{"0.5 seconds"') : text.rindex("}}") + 2]


class _Handler(BaseHTTPRequestHandler):
    def _send(self, status, body):
        data = body if isinstance(body, bytes) else json.dumps(body).encode()
        with suppress(ConnectionError):
            self.send_response(status)
            for name, value in {"Content-Type": "application/json", "retry-after-ms": 1}.items():
                self.send_header(name, value)
            self.end_headers()
            self.wfile.write(data)

    def do_GET(self):
        self._send(200, {"object": "list", "data": [{"id": name} for name in self.server.models]})

    def do_POST(self):
        server, request = self.server, json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        with server.lock:
            server.requests.append(request | {"key": self.headers["Authorization"], "path": self.path})
            server.running += 1
            server.most_at_once = max(server.most_at_once, server.running)
        reply = server.reply(request)
        with server.lock:
            server.running -= 1
        if isinstance(reply, str):
            reply = 200, {"choices": [{"message": {"role": "assistant", "content": reply}}]}
        if reply is not None:
            self._send(*reply)

    def log_message(self, *_):
        pass


@contextmanager
def stand_in():
    """Its `reply` gives a request's answer: a text, a status with a body, or None to drop the connection."""
    with ThreadingHTTPServer(("127.0.0.1", 0), _Handler) as server:
        server.models, server.reply, server.requests = ["big-vlm"], copy_the_draft, []
        server.lock, server.running, server.most_at_once = threading.Lock(), 0, 0
        server.url = f"http://127.0.0.1:{server.server_port}/v1"
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


@contextmanager
def transformers_serve(model, dtype="float32"):
    """Yield the URL of a server of that model."""
    port, program = free_port(), Path(sys.executable).with_name("transformers")
    options = ["--host", "127.0.0.1", "--port", str(port), "--device", "cpu", "--dtype", dtype]
    with tempfile.TemporaryFile("w+") as log:
        quiet = os.environ | {"HF_HUB_DISABLE_TELEMETRY": "1", "HF_HUB_DISABLE_UPDATE_CHECK": "1"}
        process = subprocess.Popen([program, "serve", str(model), *options], stdout=log, stderr=log, env=quiet)
        try:
            for _ in range(600):
                with suppress(OSError), urlopen(f"http://127.0.0.1:{port}/health", timeout=5):
                    break
                assert process.poll() is None, (log.seek(0), log.read()[-3000:])
                time.sleep(0.5)
            yield f"http://127.0.0.1:{port}/v1"
        finally:
            with suppress(psutil.NoSuchProcess):
                for each in [*psutil.Process(process.pid).children(recursive=True), process]:
                    each.kill()
            process.wait()
