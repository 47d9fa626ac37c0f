"""The HTTP server."""

import os
import socket
from importlib.metadata import version
from threading import Semaphore
from typing import Annotated, Any

import uvicorn
from fastapi import Depends, FastAPI, Path
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse
from fastapi.security import HTTPBearer
from fastapi_offline import FastAPIOffline

from data_builders.errors import InputError
from data_builders.progress import notices
from data_builders.serving.fleet import Fleet, OverLimitError
from data_builders.serving.guard import PAGE_FILES, Guard
from data_builders.serving.hosts import is_loopback
from data_builders.serving.messages import (
    NAME,
    Destination,
    Finished,
    Health,
    Refusal,
    Saved,
    Saving,
    Started,
    State,
    Steering,
    frame_from,
)
from data_builders.serving.stalling import ImpatientProtocol
from data_builders.serving.vehicle import DrivingService

TOKEN_VARIABLE = "KEPT_TOKEN"
_SHORTEST_TOKEN, _PLANS_AT_ONCE, _CONNECTIONS = 16, 4, 128
_REFUSALS: dict[int | str, dict[str, Any]] = {
    status: {"model": Refusal, "description": description}
    for status, description in {
        400: "The body cannot be read.",
        401: "The token is absent or wrong.",
        403: "The request comes from a web page, or is for another host.",
        404: "There is no such path.",
        409: "The request is well formed, but cannot be used. Nothing has changed. Stop the vehicle.",
        411: "The request has no Content-Length.",
        413: "The request is too large.",
        422: "The request does not fit its schema.",
        429: "A limit on vehicles or on rates was reached.",
    }.items()
}
Name = Annotated[str, Path(pattern=NAME, description="Any name. A vehicle is made at its first request.")]


def _refuse_in_words(app: FastAPI, service: DrivingService) -> None:
    @app.exception_handler(InputError)
    def unusable(_: Any, error: InputError) -> JSONResponse:
        words = str(error) if service.folder is None else str(error).replace(str(service.folder), "the knowledge base")
        return JSONResponse({"detail": words}, 429 if isinstance(error, OverLimitError) else 409)

    @app.exception_handler(RequestValidationError)
    def malformed(_: Any, error: RequestValidationError) -> JSONResponse:
        fault = error.errors()[0]
        where = ".".join(map(str, fault["loc"]))[:200].encode(errors="replace").decode()
        return JSONResponse({"detail": f"{where}: {fault['msg']}."}, 422)


def _add_vehicle_routes(app: FastAPI, fleet: Fleet, step_request: Any) -> None:
    @app.post("/vehicles/{name}/step")
    def step(name: Name, request: step_request) -> Steering:
        """The command from this moment on. While the vehicle is being taught, the step is recorded instead."""
        given = request.model_dump(exclude_none=True)
        frame = frame_from(given.pop("frame"))
        with fleet.turn_at(name) as vehicle:
            return vehicle.step(frame, **given)

    @app.post("/vehicles/{name}/reset")
    def reset(name: Name) -> Started:
        """Start a new run, on the knowledge base as it is now. It can take seconds, so call it before you step."""
        with fleet.turn_at(name) as vehicle:
            vehicle.reset()
        return Started(vehicle=name, teaching=False, steering=vehicle.service.conventions().steering)

    @app.post("/vehicles/{name}/go_to")
    def go_to(name: Name, request: Destination) -> State:
        """Send the vehicle to a goal by the shortest taught way. One that it cannot reach is refused."""
        with fleet.turn_at(name) as vehicle:
            vehicle.go_to(request.model_dump()["goal"])
        return State(vehicle=name, teaching=False)

    @app.post("/vehicles/{name}/teach")
    def teach(name: Name) -> Started:
        """Record the steps that follow, while a person drives."""
        with fleet.turn_at(name) as vehicle:
            vehicle.teach()
        return Started(vehicle=name, teaching=True, steering=vehicle.service.conventions().steering)

    @app.post("/vehicles/{name}/save")
    def save(name: Name, request: Saving | None = None) -> Saved:
        """End the teaching, and add the pass to the knowledge base."""
        with fleet.turn_at(name) as vehicle:
            return Saved(**vehicle.save(None if request is None else request.drive))

    @app.post("/vehicles/{name}/finish")
    def finish(name: Name) -> Finished:
        """Save the pass if one is being taught, or drop it if it is too short. Call it after a vehicle's restart."""
        with fleet.turn_at(name) as vehicle:
            return vehicle.finish()

    @app.post("/vehicles/{name}/discard")
    def discard(name: Name) -> State:
        """End the teaching, and keep nothing of it."""
        with fleet.turn_at(name) as vehicle:
            vehicle.discard()
        return State(vehicle=name, teaching=False)

    @app.post("/vehicles/{name}/release")
    def release(name: Name) -> State:
        """Forget the vehicle, which makes room for another."""
        fleet.release(name)
        return State(vehicle=name, teaching=False)


def new_app(service: DrivingService, token: str | None = None) -> FastAPI:
    app = FastAPIOffline(  # it serves the script of /docs itself, since a vehicle's network may have no internet
        title=f"{service.name} serve",
        version=version("kept-driving"),
        responses=_REFUSALS,
        redoc_url=None,
        static_url=PAGE_FILES,
        redirect_slashes=False,
    )
    if token:  # for the routes that are added from here on, which leaves /docs open
        app.router.dependencies.append(Depends(HTTPBearer()))
    fleet, planning = Fleet(service), Semaphore(_PLANS_AT_ONCE)
    plan_request: Any = service.plan_request
    app.add_middleware(Guard, token=token)
    _refuse_in_words(app, service)
    _add_vehicle_routes(app, fleet, service.step_request)

    @app.post("/plan")
    def plan(request: plan_request) -> dict[str, Any]:
        """The pipeline's result for one input. It belongs to no vehicle, and changes nothing."""
        if not planning.acquire(blocking=False):
            raise OverLimitError(f"{_PLANS_AT_ONCE} plans are being made already. Try again.")
        try:
            given = request.model_dump(exclude_none=True)
            frames = [frame_from(text, f"frames[{number}]") for number, text in enumerate(given.get("frames", ()))]
            service.require_taught()
            return service.plan(given | {"frames": frames})
        finally:
            planning.release()

    @app.get("/health")
    def health() -> Health:
        return Health(model=service.name, vehicles=len(fleet), entries=len(service.stored() or ()))

    return app


def token_for(host: str) -> str | None:
    """It comes from the environment, since other users of a machine can read a command's arguments."""
    token = os.environ.get(TOKEN_VARIABLE) or None
    if token is None and not is_loopback(host):
        raise InputError(f"{host}: other machines can reach it, so it needs a token. Set {TOKEN_VARIABLE}.")
    if token is not None and not (len(token) >= _SHORTEST_TOKEN and token.isascii() and token.isprintable()):
        raise InputError(f"{TOKEN_VARIABLE} must have {_SHORTEST_TOKEN} or more ASCII characters.")
    return token


def listen(host: str, port: int) -> socket.socket:
    try:
        listener = socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET)
    except (OSError, OverflowError) as error:
        raise InputError(f"{host}:{port}: cannot be listened on ({error}). Choose another host or port.") from error
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener


def new_server(app: FastAPI) -> uvicorn.Server:
    limits: dict[str, Any] = {"http": ImpatientProtocol, "limit_concurrency": _CONNECTIONS, "timeout_keep_alive": 60}
    return uvicorn.Server(uvicorn.Config(app, log_level="warning", **limits))


def run(app: FastAPI, listener: socket.socket) -> None:
    """Until it is interrupted."""
    host, port = listener.getsockname()[:2]
    notices.info(
        "Listening on http://%s:%d, with its description at /docs.", f"[{host}]" if ":" in host else host, port
    )
    new_server(app).run([listener])
