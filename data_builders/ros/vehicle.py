"""What the node drives through: a model in its own process, or one behind our server."""

from typing import Any, Protocol


class StopError(Exception):
    """There is no command to give. Its text says why, and the vehicle is stopped."""


class Vehicle(Protocol):
    """Each method raises `StopError` if it refuses. The requests and answers are those of the server."""

    def step(self, image: Any, time: float, pose: list[float], clearance: list[float] | None) -> dict[str, Any]:
        """`image` is an Image or a CompressedImage message."""

    def reset(self) -> None: ...

    def go_to(self, goal: str) -> None: ...

    def teach(self) -> None: ...

    def save(self) -> str:
        """Return the name of the new drive."""

    def discard(self) -> None: ...


def _as_frame(image: Any) -> dict[str, Any]:
    """The server converts the pixels, so that the robot needs no image library."""
    names = ("encoding", "width", "height", "step", "is_bigendian") if hasattr(image, "step") else ("format",)
    return {name: getattr(image, name) for name in names} | {"data": bytes(image.data)}


class RemoteVehicle:
    """A named vehicle of a server. The server may start later than the node, or start again.

    Args:
        client: a `KeptClient`, for requests that may take long.
        steps: another, which soon gives up.
        server_error: what the two raise.
    """

    def __init__(self, name: str, client: Any, steps: Any, server_error: Any) -> None:
        self._name, self._client, self._steps, self._server_error = name, client, steps, server_error
        self._goal: str | None = None
        self._has_started = False
        self._knows_goal = True
        self._is_teaching = False

    def _ask(self, request: Any, *arguments: Any, **fields: Any) -> dict[str, Any]:
        try:
            return request(self._name, *arguments, **fields)
        except self._server_error as error:
            if error.status is None:  # the next one to answer may be a new server
                self._knows_goal = False
            raise StopError(str(error)) from error

    def _start(self) -> None:
        """An earlier node of this name may have died while it was being taught."""
        if not self._has_started:
            self._ask(self._client.finish)
            self._has_started = True

    def step(self, image: Any, time: float, pose: list[float], clearance: list[float] | None) -> dict[str, Any]:
        if self._goal is not None and not self._knows_goal and not self._is_teaching:
            self.go_to(self._goal)
        return self._ask(self._steps.step, _as_frame(image), time, pose=pose, clearance=clearance)

    def reset(self) -> None:
        self._start()
        self._ask(self._client.reset)

    def go_to(self, goal: str) -> None:
        self._ask(self._client.go_to, goal)
        self._goal, self._knows_goal = goal, True

    def teach(self) -> None:
        self._start()
        self._ask(self._client.teach)
        self._is_teaching = True

    def save(self) -> str:
        drive = self._ask(self._client.save)["drive"]
        self._is_teaching = False
        return drive

    def discard(self) -> None:
        self._ask(self._client.discard)
        self._is_teaching = False
