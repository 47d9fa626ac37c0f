"""Checking an hnswlib file before it is loaded. The library follows its offsets and links unchecked."""

import struct

import numpy as np

from data_builders.geometry import IntArray

_HEADER = struct.Struct("<6QiI3QdQ")


def labels_of(data: bytes, size: int) -> IntArray:
    """The labels in a graph of vectors of that `size`. Raises a ValueError if anything in it points outside it."""
    if len(data) < _HEADER.size:
        raise ValueError("no header")
    start, room, count, stride, label_at, vector_at, top, entry, upper, lowest, m, _, _ = _HEADER.unpack_from(data)
    expected = 0, count, 4 + 8 * m, 4 + 8 * m + 4 * size, 12 + 8 * m + 4 * size, m, 2 * m
    if (start, room, vector_at, label_at, stride, upper, lowest) != expected or not entry < count <= len(
        data
    ) // stride:
        raise ValueError("a header of another shape")
    words = np.frombuffer(data, "<u4", offset=_HEADER.size)
    nodes, rest = words[: count * stride // 4].reshape(count, -1), words[count * stride // 4 :].tolist()
    if (nodes[:, 0] > lowest).any() or (nodes[:, 1 : 1 + lowest][np.arange(lowest) < nodes[:, :1]] >= count).any():
        raise ValueError("a link to nowhere")
    heights, links, place = [], [], 0
    for _ in range(count):
        height, spare = divmod(rest[place], 4 * (1 + upper)) if place < len(rest) else (0, 1)
        if spare or place + height * (1 + upper) >= len(rest):
            raise ValueError("a level that is cut short")
        for level in range(1, height + 1):
            used, *targets = rest[place + 1 + (level - 1) * (1 + upper) : place + 1 + level * (1 + upper)]
            links += [(level, target) for target in targets[:used]] if used <= upper else [(level, count)]
        heights.append(height)
        place += 1 + height * (1 + upper)
    if place != len(rest) or heights[entry] != top or any(to >= count or heights[to] < level for level, to in links):
        raise ValueError("a link to nowhere")
    return np.ascontiguousarray(nodes[:, -2:]).view("<i8")[:, 0]
