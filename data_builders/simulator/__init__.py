"""A small procedural road world, for the bundled models and closed-loop runs."""

import gymnasium

gymnasium.register("KeptDriving-v0", "data_builders.simulator.env:DrivingEnv")
gymnasium.register("KeptRobot-v0", "data_builders.simulator.robot:RobotEnv")
