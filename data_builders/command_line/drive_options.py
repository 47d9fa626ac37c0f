"""The options for reading drives, which `kept` and `memdccp` share."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import typer

from data_builders.command_line.options import READING, Part


def reading_option(*flag: str, help: str) -> Any:
    return typer.Option(*flag, help=help, rich_help_panel=READING)


@dataclass(frozen=True)
class RecordingOptions:
    split: Annotated[str | None, reading_option(help="An official nuScenes split, such as val.")] = None
    image_root: Annotated[Path | None, reading_option(help="Where the images of the KEPT authors' files are.")] = None
    wheelbase: Annotated[float, reading_option(help="Metres, for Udacity logs.")] = 2.7
    throttle_scale: Annotated[float, reading_option(help="m/s at full throttle, for DonkeyCar tubs.")] = 3.0
    angle_scale: Annotated[float, reading_option(help="1/m at full lock, for DonkeyCar tubs.")] = 2.0
    frame_rate: Annotated[float, reading_option(help="Frames a second, for recordings that hold no times.")] = 10.0
    video_offset: Annotated[
        str | None, reading_option(help="Seconds from the first pose to the first frame, or auto.")
    ] = None
    pose_topic: Annotated[str | None, reading_option(help="For a ROS bag in which several fit.")] = None
    image_topic: Annotated[str | None, reading_option(help="For a ROS bag in which several fit.")] = None
    utm_zone: Annotated[int | None, reading_option(help="For GPS tracks near a zone's border: one for all.")] = None
    rotate: Annotated[
        int | None, reading_option(help="Degrees to turn the frames clockwise. A knowledge base remembers it.")
    ] = None
    steering: Annotated[
        str | None, reading_option(help="DonkeyCar's angle is a curvature, or a yaw-rate as in earlier releases.")
    ] = None


@dataclass(frozen=True)
class DriveOptions(RecordingOptions):
    part: Part = "0:1"
