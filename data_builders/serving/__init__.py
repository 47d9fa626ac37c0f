"""The ways onto a vehicle: an HTTP server, a ROS 2 node and a Donkeycar part. Each is a shell over `Driver`."""
