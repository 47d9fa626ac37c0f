"""Closed-loop trials of a driver in our simulator and in MetaDrive."""
