"""Scenarios: many agents at 10 Hz with lanes, their readers, and agent-centred samples."""
