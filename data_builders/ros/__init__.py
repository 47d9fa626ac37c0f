"""The ROS 2 node, and what it shares with the reader of bags.

This folder is also the ROS package `kept_driving`, which installs it as `kept_ros`. So it imports nothing else of ours,
and needs only Python 3.10 and NumPy beside ROS.
"""
