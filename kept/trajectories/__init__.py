"""The geometry of trajectories, their limits, and the numbers that the model reads of them."""
