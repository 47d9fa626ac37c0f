"""Closing the connection of a client that stalls before its request is whole."""

import asyncio
from typing import Any

import h11
from uvicorn.protocols.http.h11_impl import H11Protocol

STALL_S = 10.0


class ImpatientProtocol(H11Protocol):
    """uvicorn's own timeout runs only between requests, so a stalled client would hold its connection for ever."""

    _deadline: asyncio.TimerHandle | None = None

    def _wait_for_more(self) -> None:
        if self._deadline is not None:
            self._deadline.cancel()
        if self.conn.their_state in (h11.IDLE, h11.SEND_BODY):
            self._deadline = self.loop.call_later(STALL_S, self.transport.close)

    def connection_made(self, transport: Any) -> None:
        super().connection_made(transport)
        self._wait_for_more()

    def data_received(self, data: bytes) -> None:
        super().data_received(data)
        self._wait_for_more()
