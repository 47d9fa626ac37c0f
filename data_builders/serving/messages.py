"""What the server takes and gives. A frame comes as its bytes, so no request names a file."""

import base64
import io
import warnings
from types import SimpleNamespace
from typing import Annotated, Any, Literal

from PIL import Image
from pydantic import BaseModel, BeforeValidator, ConfigDict, Discriminator, Field, Tag, model_validator

from data_builders.errors import InputError
from data_builders.files.frames import BytesFrame
from data_builders.files.ros_images import image_file

MOST_BYTES, MOST_PIXELS = 16_000_000, 3840 * 2160
_MOST_KEYS = 32
_FILES = "JPEG", "PNG"
NAME = r"^[A-Za-z0-9][A-Za-z0-9_-]{0,63}$"

Number = Annotated[float, Field(ge=-1e12, le=1e12)]
Point = Annotated[list[Number], Field(min_length=2, max_length=2)]
Pose = Annotated[list[Number], Field(min_length=3, max_length=3, description="x and y in metres, and yaw in radians.")]
# To JSON Schema, 480.0 is an integer.
Whole = Annotated[
    int, BeforeValidator(lambda given: int(given) if type(given) is float and given.is_integer() else given)
]
Metres = Annotated[float, Field(ge=0)]
EncodedFrame = Annotated[str, Field(description="A JPEG or PNG file in base64, of at most 3840 x 2160 pixels.")]


class Request(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _refuse_a_wide_body(cls, given: Any) -> Any:
        """Or each unknown key would become an error of its own, which takes seconds for a body that is full of them."""
        if isinstance(given, dict) and len(given) > _MOST_KEYS:
            raise ValueError(f"it has {len(given):,} keys, and the known ones are {', '.join(cls.model_fields)}")
        return given


class RawImage(Request):
    """The fields of a ROS Image message, with `data` in base64."""

    encoding: str = Field(max_length=100)
    width: Whole = Field(ge=0, le=100_000)
    height: Whole = Field(ge=0, le=100_000)
    step: Whole = Field(ge=0, le=1_000_000)
    is_bigendian: Whole = Field(0, ge=0, le=1)
    data: str


class CompressedImage(Request):
    """The fields of a ROS CompressedImage message, with `data` in base64."""

    format: str = Field(max_length=100)
    data: str


def _kind_of_frame(given: Any) -> str:
    """Choose the form that a frame is checked against, so that an error is about the form that was meant."""
    if not isinstance(given, dict | BaseModel):
        return "file"
    return "raw" if "encoding" in dict(given) else "compressed"


AnyFrame = Annotated[
    Annotated[EncodedFrame, Tag("file")]
    | Annotated[RawImage, Tag("raw")]
    | Annotated[CompressedImage, Tag("compressed")],
    Discriminator(_kind_of_frame),
]


class Step(Request):
    """Give `pose`, or both `speed` and `yaw_rate`."""

    frame: AnyFrame
    time: Number = Field(description="In seconds. It must rise from step to step.")
    pose: Pose | None = None
    speed: Number | None = Field(None, description="In m/s.")
    yaw_rate: Number | None = Field(None, description="In rad/s, to the left.")
    clearance: Metres | Annotated[list[Metres], Field(min_length=2, max_length=2)] | None = Field(
        None, description="The free metres in the direction of travel, or those ahead and behind."
    )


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


class Started(State):
    steering: Literal["curvature", "yaw-rate"] = Field(description="What the memory takes a Donkeycar's angle for.")


class Finished(BaseModel):
    drive: str | None = Field(default=None, description="The name of the pass that was saved.")
    dropped: str | None = Field(default=None, description="Why a pass was dropped.")


class Saved(BaseModel):
    drive: str
    entries: int = Field(description="Of the whole knowledge base.")


class Health(BaseModel):
    model: str
    vehicles: int
    entries: int


class Refusal(BaseModel):
    detail: str


def frame_from(given: str | dict[str, Any], name: str = "frame") -> BytesFrame:
    """Return the frame of an `EncodedFrame`, or of the fields of a `RawImage` or a `CompressedImage`."""
    fields: dict[str, Any] = {"format": "", "data": given} if isinstance(given, str) else given
    try:
        data = base64.b64decode(fields["data"], validate=True)
        with warnings.catch_warnings(action="ignore"):
            is_raw = "encoding" in fields
            size = (fields["width"], fields["height"]) if is_raw else Image.open(io.BytesIO(data), formats=_FILES).size
    except (ValueError, OSError, SyntaxError, Image.DecompressionBombError):
        raise InputError(f"{name} is not a JPEG or PNG file in base64.") from None
    if size[0] * size[1] > MOST_PIXELS:
        raise InputError(f"{name} has {size[0]} x {size[1]} pixels. Send at most 3840 x 2160.")
    return BytesFrame(image_file(SimpleNamespace(**fields | {"data": data}), name))
