"""What a request must pass before it is read: the token, where it comes from, and its size."""

import hmac
from urllib.parse import urlsplit

from starlette.datastructures import Headers
from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Receive, Scope, Send

from data_builders.serving.hosts import is_loopback
from data_builders.serving.messages import MOST_BYTES

PAGE_FILES = "/docs/files"
_OPEN_PAGES = ("/docs", "/openapi.json")


def _names_loopback(host_header: str) -> bool:
    try:
        return is_loopback(urlsplit(f"//{host_header}").hostname or "")
    except ValueError:
        return False


class Guard:
    """With no token, it keeps out web pages that a browser on this machine has open."""

    def __init__(self, app: ASGIApp, token: str | None) -> None:
        self._app, self._expected = app, token and f"Bearer {token}".encode()

    def _fault(self, path: str, headers: Headers) -> tuple[int, str] | None:
        host, length = headers.get("host", ""), headers.get("content-length", "0")
        if self._expected:
            given = headers.get("authorization", "").encode("latin-1")
            is_open = path in _OPEN_PAGES or path.startswith(f"{PAGE_FILES}/")
            if not is_open and not hmac.compare_digest(given, self._expected):
                return 401, "Send the server's token, as Authorization: Bearer TOKEN."
        elif not _names_loopback(host) or headers.get("origin", f"http://{host}") != f"http://{host}":
            return 403, "This server has no token, so it answers programs on its own machine alone."
        if "transfer-encoding" in headers:
            return 411, "Send the request with a Content-Length."
        if not length.isdecimal() or int(length) > MOST_BYTES:
            return 413, f"A request may have at most {MOST_BYTES:,} bytes. Send smaller frames."
        return None

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "http" and (fault := self._fault(scope["path"], Headers(scope=scope))):
            challenge = {"WWW-Authenticate": "Bearer"} if fault[0] == 401 else None
            await JSONResponse({"detail": fault[1]}, fault[0], challenge)(scope, receive, send)
        else:
            await self._app(scope, receive, send)
