"""As much of the Hugging Face Hub's HTTP interface as the client needs to push and pull, held in memory."""

import base64
import hashlib
import json
import re
import threading
from contextlib import contextmanager
from dataclasses import dataclass, field
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs, unquote, urlsplit

TOKEN = "hf_ours"
_REPO = r"(?P<repo>[^/]+/[^/]+)"
_API = rf"/api/(?P<kind>model|dataset)s/{_REPO}"


@dataclass
class Repo:
    private: bool
    commits: dict = field(default_factory=lambda: {"0" * 40: {}})
    branches: dict = field(default_factory=lambda: {"main": "0" * 40})


def _sha(data):
    return hashlib.sha1(data).hexdigest()


def _entries(files):
    folders = {name.rsplit("/", depth)[0] for name in files for depth in range(1, name.count("/") + 1)}
    listed = [{"type": "file", "path": name, "size": len(data), "oid": _sha(data)} for name, data in files.items()]
    return listed + [{"type": "directory", "path": name, "oid": _sha(name.encode())} for name in folders]


class _Handler(BaseHTTPRequestHandler):
    def log_message(self, *arguments):
        pass

    def reply(self, status, body, **headers):
        data = body if isinstance(body, bytes) else json.dumps(body).encode()
        self.send_response(status)
        for name, value in (headers | {"Content_Length": len(data)}).items():
            self.send_header(name.replace("_", "-"), str(value))
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(data[: len(data) // 2] if "/flaky/resolve/" in self.path else data)

    def answer(self):
        path, repos = urlsplit(self.path).path, self.server.repos
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        known = self.headers.get("Authorization") == f"Bearer {TOKEN}"
        if "/dropped" in path or b'"dropped"' in body[:100]:
            return None
        if path == "/api/validate-yaml":
            return self.reply(200, {})
        if self.command == "POST" and not known and "/paths-info/" not in path:
            return self.reply(401, {"error": "Invalid credentials"})
        if path == "/api/repos/create":
            asked = json.loads(body)
            name, kind = f"{asked['organization']}/{asked['name']}", asked.get("type", "model")
            status = 409 if (kind, name) in repos else 200
            repos.setdefault((kind, name), Repo(asked.get("visibility") == "private"))
            return self.reply(status, {"url": f"{self.server.url}/{'datasets/' * (kind == 'dataset')}{name}"})
        match = re.fullmatch(rf"{_API}(?:/(?P<verb>[\w-]+)/(?P<revision>[^/]+)(?:/(?P<file>.*))?)?", path)
        match = match or re.fullmatch(
            rf"/(?:(?P<kind>dataset)s/)?{_REPO}/(?P<verb>resolve)/(?P<revision>[^/]+)/(?P<file>.*)", path
        )
        repo = match and repos.get((match["kind"] or "model", match["repo"]))
        if not repo or (repo.private and not known):
            return self.reply(404 if known else 401, {}, X_Error_Code="RepoNotFound")
        revision = unquote(match["revision"] or "main")
        if match["verb"] == "branch":
            return self.reply(200, {"sha": repo.branches.setdefault(revision, repo.branches["main"])})
        if repo.branches.get(revision, revision) not in repo.commits:
            return self.reply(404, {}, X_Error_Code="RevisionNotFound")
        return self.serve(repo, match, revision, body)

    def serve(self, repo, match, revision, body):
        commit, name, verb = repo.branches.get(revision, revision), unquote(match["file"] or ""), match["verb"]
        files = repo.commits[commit]
        if verb == "preupload":
            asked = json.loads(body)["files"]
            return self.reply(200, {"files": [f | {"uploadMode": "regular", "shouldIgnore": False} for f in asked]})
        if verb == "commit":
            files, commit = dict(files), _sha(commit.encode() + body)
            for change in map(json.loads, body.splitlines()):
                if change["key"] == "file":
                    files[change["value"]["path"]] = base64.b64decode(change["value"]["content"])
                elif change["key"] == "deletedFile":
                    del files[change["value"]["path"]]
            repo.commits[commit], repo.branches[revision] = files, commit
            place = f"{'datasets/' * (match['kind'] == 'dataset')}{match['repo']}"
            return self.reply(200, {"commitOid": commit, "commitUrl": f"{self.server.url}/{place}/commit/{commit}"})
        if verb == "tree":
            return self.reply(200, [entry for entry in _entries(files) if entry["path"].startswith(name)])
        if verb == "paths-info":
            return self.reply(200, [e for e in _entries(files) if e["path"] in parse_qs(body.decode())["paths"]])
        if verb != "resolve":
            siblings = [{"rfilename": name} for name in files]
            return self.reply(200, {"id": match["repo"], "sha": commit, "private": repo.private, "siblings": siblings})
        if name not in files:
            return self.reply(404, {}, X_Error_Code="EntryNotFound", X_Repo_Commit=commit)
        return self.reply(200, files[name], ETag=f'"{_sha(files[name])}"', X_Repo_Commit=commit)

    do_GET = do_HEAD = do_POST = answer


@contextmanager
def loopback_hub():
    """A server with `url` and `repos`. It hangs up on the repository `dropped`, and halfway through `flaky`."""
    with ThreadingHTTPServer(("127.0.0.1", 0), _Handler) as server:
        server.url, server.repos = f"http://127.0.0.1:{server.server_port}", {}
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield server
        server.shutdown()
