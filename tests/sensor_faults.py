"""Ways in which a camera and odometry fail, and a run in which one of them does."""

from collections import namedtuple

import numpy as np
from PIL import Image, ImageDraw

from data_builders.control.odometry import Motion, driven

Reading = namedtuple("Reading", "frame time pose")
Step = namedtuple("Step", "command info")


def _noisy(frame, rng):
    return (frame + rng.normal(0, 1, (*frame.shape[:2], 1))).clip(0, 255).astype(np.uint8)


def _with_clock(frame, time):
    image = Image.fromarray(frame)
    ImageDraw.Draw(image).text((2, 2), f"12:00:{time:04.1f}", "white", stroke_width=1, stroke_fill="black")
    return np.array(image)


def _misreading(scale, turn_scale=1.0, bias=0.0):
    def fault(sound, given, _):
        motion = Motion.between(sound[-2].pose, sound[-1].pose)
        return sound[-1]._replace(pose=driven(given[-1].pose, scale * motion.metres, turn_scale * motion.turn + bias))

    return fault


def _restarted(sound, given, rng):
    return _misreading(1)(sound, given, rng) if len(given) > 1 else sound[-1]._replace(pose=np.zeros(3))


FAULTS = {
    "both hang": lambda sound, given, _: given[0]._replace(time=sound[-1].time),
    "frozen picture with noise": lambda sound, given, rng: sound[-1]._replace(frame=_noisy(given[0].frame, rng)),
    "frozen picture with a clock": lambda sound, given, _: sound[-1]._replace(
        frame=_with_clock(given[0].frame, sound[-1].time)
    ),
    "black picture": lambda sound, *_: sound[-1]._replace(frame=0 * sound[-1].frame),
    "picture of noise": lambda sound, _, rng: sound[-1]._replace(
        frame=rng.integers(256, size=sound[-1].frame.shape, dtype=np.uint8)
    ),
    "picture 1.5 s late": lambda sound, given, _: sound[-1]._replace(frame=sound[-min(len(given), 15) - 1].frame),
    "odometry sticks": _misreading(0, 0),
    "wheel encoder sticks": _misreading(0),
    "gyro sticks": _misreading(1, 0),
    "gyro runs away": _misreading(1, bias=0.05),
    "odometry runs backwards": _misreading(-1),
    "odometry reads a third": _misreading(1 / 3),
    "odometry reads double": _misreading(2),
    "odometry restarts at zero": _restarted,
    "the clock leaps by 40 s": lambda sound, *_: sound[-1]._replace(time=sound[-1].time + 40),
}
"""Each turns the `sound` readings so far into the next one. `given` starts with the last one before the fault."""


def drive_with_fault(driver, env, fault, onset, rng, stands_for=4.0):
    """Return the steps from `onset` on, until the episode ends, the driver arrives, or it has stood for a while."""
    driver.reset()
    (frame, info), sound, given, steps = env.reset(), [], [], []
    moved_at, has_ended = onset, False
    while not has_ended and info["time"] < moved_at + stands_for:
        sound.append(Reading(frame, info["time"], np.array(info["pose"])))
        given = [sound[-1]] if info["time"] < onset else [*given, FAULTS[fault](sound, given, rng)]
        command = driver.step(*given[-1])
        frame, _, terminated, truncated, info = env.step(np.array([command.v, command.w]))
        has_ended = terminated or truncated or command.status == "arrived"
        if info["time"] >= onset:
            steps.append(Step(command, info))
            moved_at = info["time"] if command.v or command.w else moved_at
    return steps


def outcome(steps):
    """Return "finished", "stood" or what went wrong, and for how many seconds of the fault the vehicle drove."""
    command, info = steps[-1]
    driven_for = max((step.info["time"] - steps[0].info["time"] for step in steps if step.command.v), default=0.0)
    if info["collision"] or info["left_road"]:
        return "crashed", driven_for
    if info["finished"]:
        return "finished", driven_for
    return {"lost": "stood", "arrived": "arrived elsewhere"}.get(command.status, "stalled"), driven_for
