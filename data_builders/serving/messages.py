"""What the server takes and gives. A frame comes as its bytes, so no request names a file."""

import base64
import io
import warnings
from typing import Annotated, Any, Literal

from PIL import Image
from pydantic import BaseModel, ConfigDict, Field

from data_builders.errors import InputError
from data_builders.files.frames import BytesFrame

MOST_BYTES, MOST_PIXELS = 16_000_000, 3840 * 2160
NAME = r"^[A-Za-z0-9][A-Za-z0-9_-]{0,63}$"

Number = Annotated[float, Field(ge=-1e12, le=1e12)]
Point = Annotated[list[Number], Field(min_length=2, max_length=2)]
Pose = Annotated[list[Number], Field(min_length=3, max_length=3, description="x and y in metres, and yaw in radians.")]
EncodedFrame = Annotated[str, Field(description="A JPEG or PNG file in base64, of at most 3840 x 2160 pixels.")]


class Request(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False)


class Step(Request):
    """Give `pose`, or both `speed` and `yaw_rate`."""

    frame: EncodedFrame
    time: Number = Field(description="In seconds. It must rise from step to step.")
    pose: Pose | None = None
    speed: Number | None = Field(None, description="In m/s.")
    yaw_rate: Number | None = Field(None, description="In rad/s, to the left.")
    clearance: float | None = Field(None, ge=0, description="The free metres in the direction of travel.")


class Place(Request):
    drive: str = Field(max_length=1000)
    time: Number
    score: Number | None = Field(None, description="It is not read. A place that was found may be sent as it came.")


class Destination(Request):
    goal: Annotated[str, Field(max_length=1000)] | Place = Field(description="A taught drive, for its end, or a place.")


class Saving(Request):
    drive: Annotated[str, Field(pattern=NAME)] | None = Field(None, description="Else the vehicle's name and the time.")


class Steering(BaseModel):
    v: float = Field(description="Speed in m/s. It is negative in reverse.")
    w: float = Field(description="Yaw rate in rad/s, to the left.")
    status: Literal["driving", "lost", "arrived", "blocked", "teaching"]
    reason: str | None = Field(default=None, description="Why the vehicle is stopped, if it is lost or blocked.")
    place: dict[str, Any] | None = None
    path: list[list[float]] | None = Field(None, description="The planned points, in the odometry's frame.")


class State(BaseModel):
    vehicle: str
    teaching: bool


class Saved(BaseModel):
    drive: str
    entries: int = Field(description="Of the whole knowledge base.")


class Health(BaseModel):
    model: str
    vehicles: int
    entries: int


class Refusal(BaseModel):
    detail: str


def frame_from(text: str, name: str = "frame") -> BytesFrame:
    try:
        data = base64.b64decode(text, validate=True)
        with warnings.catch_warnings(action="ignore"):
            width, height = Image.open(io.BytesIO(data), formats=("JPEG", "PNG")).size
    except (ValueError, OSError, SyntaxError, Image.DecompressionBombError):
        raise InputError(f"{name} is not a JPEG or PNG file in base64.") from None
    if width * height > MOST_PIXELS:
        raise InputError(f"{name} has {width} x {height} pixels. Send at most 3840 x 2160.")
    return BytesFrame(data)
