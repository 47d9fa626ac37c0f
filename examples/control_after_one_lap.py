"""memDCCP: with its camera knocked aside, watch a driver for one lap, and then give the commands for the next."""

import numpy as np
from transformers import pipeline

import memdccp
from data_builders.simulator.circuits import Circuit, Conditions, record_lap

memdccp.register()
stream = pipeline("driving-control").stream(remember=True)
first, second = (record_lap(Circuit.load("sim:5"), Conditions(shift=0.8), seed, "lap") for seed in (1, 2))

for frame, v, w in zip(first.cameras["front"].frames, first.speed, first.yaw_rate, strict=True):
    stream(frame, (v, w))
stream.reset()

results = [stream(frame) for frame in second.cameras["front"].frames]
for name, controls in (("without", [result["base"] for result in results]), ("with", results)):
    error = np.abs([control["w"] for control in controls] - second.yaw_rate).mean()
    print(f"Steering error {name} the memory: {error:.3f} rad/s")
