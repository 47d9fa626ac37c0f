"""Driving in closed loop: the driver's interface, odometry, path tracking, speed limits, and runs in simulators."""
