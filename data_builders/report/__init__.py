"""Showing results: one self-contained page, a picture or a video, in one design for the three models."""
