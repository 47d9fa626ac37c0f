"""Caches and CPU kernels. They save time, and only `int8` changes a result."""
