"""Drives: the record, a reader for each format, and cutting into clips."""
