"""Devices, processes, locks and the state of weights."""
