"""Stored samples: prepared datasets, and knowledge bases, which add keys and an index."""
