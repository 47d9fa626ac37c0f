"""The node's ROS parameters."""

import math
from dataclasses import dataclass, fields, replace
from typing import Any

from rcl_interfaces.msg import ParameterDescriptor

COMMAND_TYPES = ("twist", "twist_stamped", "ackermann")


class ParameterError(Exception):
    """The node cannot start with these parameters."""


@dataclass(frozen=True)
class Parameters:
    """Lengths are in metres, and 0 stands for one that is not given."""

    command_type: str = "twist"
    """One of `COMMAND_TYPES`."""
    wheelbase: float = 0.0
    """It turns a curvature into a steering angle, for `ackermann`."""
    base_frame: str = "base_link"
    """For the header of a stamped command."""
    timeout: float = 0.5
    """The seconds, on the node's clock, after which a frame, a reading or a command is stale."""
    goal: str = ""
    """The taught drive to whose end to go at first."""
    clearance_topics: str = ""
    """Topics of LaserScan or Range messages, with spaces between them."""
    length: float = 0.0
    width: float = 0.0
    """The robot's outline, which is centred on its base."""


def declared(node: Any, name: str, default: Any) -> Any:
    """Return a parameter's value. It may be written as 1 or as 1.0, and a name may look like a number."""
    value = node.declare_parameter(name, default, ParameterDescriptor(dynamic_typing=True, read_only=True)).value
    is_number = isinstance(value, int | float) and not isinstance(value, bool)
    if isinstance(default, float):
        if not is_number or not 0 <= value < math.inf:
            raise ParameterError(f"The parameter {name} is {value!r}. Give a number, 0 or more.")
        return float(value)
    if not is_number and not isinstance(value, str):
        raise ParameterError(f"The parameter {name} is {value!r}. Give a text.")
    return str(value)


def read_parameters(node: Any, defaults: Parameters) -> Parameters:
    given = {field.name: declared(node, field.name, getattr(defaults, field.name)) for field in fields(defaults)}
    parameters = replace(defaults, **given)
    if parameters.command_type not in COMMAND_TYPES:
        raise ParameterError(f"command_type is {parameters.command_type!r}. Choose {', '.join(COMMAND_TYPES)}.")
    if parameters.command_type == "ackermann" and not parameters.wheelbase:
        raise ParameterError(
            "A steering angle depends on the distance between the axles. Give the parameter wheelbase."
        )
    if parameters.clearance_topics and not (parameters.length and parameters.width):
        raise ParameterError("A clearance is measured from the robot's outline. Give the parameters length and width.")
    if not parameters.timeout:
        raise ParameterError("The parameter timeout is 0, with which every frame would be stale. Give more seconds.")
    return parameters
