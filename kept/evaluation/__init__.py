"""Scoring plans against what was driven."""
