"""What a path does, in words: the command or the instruction that it follows, and its manoeuvre."""

import unicodedata
from typing import Any

import numpy as np

from data_builders.errors import InputError
from data_builders.geometry import FloatArray

COMMANDS = ("left", "straight", "right")
STOP = "stop"
"""A command that no model is told, since the planner and the driver brake for it themselves."""
MANOEUVRES = ("stop", "turn left", "turn right", "slow down", "speed up", "keep going")
LONGEST_INSTRUCTION = 1000
_TURN_M = 2.0  # as in UniAD and VAD
_TURN_SHARE = 0.25  # of a path that is too short for that, as a model car's is
_STANDING_M = 0.25
_STOPPING, _SLOWER, _FASTER = 0.25, 0.75, 1.25  # of the way that constant velocity would cover


def require_command(command: Any) -> str | None:
    if command is not None and not (isinstance(command, str) and command in (*COMMANDS, STOP)):
        raise InputError(f"command is {command!r}. Choose left, straight, right or stop, or give none.")
    return command


def require_instruction(instruction: Any) -> str | None:
    if instruction is None:
        return None
    if not isinstance(instruction, str) or not 0 < len(instruction.strip()) <= LONGEST_INSTRUCTION:
        raise InputError(f"instruction must be a text of 1 to {LONGEST_INSTRUCTION} characters, or None.")
    if any(unicodedata.category(letter) == "Cs" for letter in instruction):
        raise InputError("instruction holds bytes that are no text. Give it in UTF-8.")
    return instruction


def command_of(future: FloatArray) -> str:
    """By how far to one side the path (steps, 2 or more) ends."""
    reach, side = float(np.hypot(*future[-1, :2])), future[-1, 1]
    if reach < _STANDING_M or abs(side) < min(_TURN_M, _TURN_SHARE * reach):
        return "straight"
    return "left" if side > 0 else "right"


def manoeuvre_of(history: FloatArray, future: FloatArray) -> str:
    """One of `MANOEUVRES`, by where the path ends."""
    reach = float(np.hypot(*future[-1, :2]))
    steady = len(future) * float(np.hypot(*(history[-1, :2] - history[-2, :2])))
    if reach < max(_STANDING_M, _STOPPING * steady):
        return "stop"
    if (command := command_of(future)) != "straight":
        return f"turn {command}"
    if reach < _SLOWER * steady:
        return "slow down"
    return "speed up" if reach > _FASTER * steady else "keep going"
