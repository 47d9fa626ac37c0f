"""From a place on a taught route to a command: the driver's base, the tracker and the limits."""
