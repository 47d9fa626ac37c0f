"""95% intervals by the bootstrap. Neighbouring samples are nearly one, so whole groups are drawn."""

import numpy as np


def resampled_means(values, groups):
    """2,000 of them. The same `groups` give the same draws, so that two results can be compared draw by draw."""
    _, member = np.unique(groups, return_inverse=True)
    counts = np.bincount(member)
    draws = np.random.default_rng(0).integers(len(counts), size=(2000, len(counts)))
    return np.bincount(member, values)[draws].sum(axis=1) / counts[draws].sum(axis=1)


def interval(means):
    return np.percentile(means, [2.5, 97.5]).round(3).tolist()


def mean_with_interval(values, groups):
    return [round(float(np.mean(values)), 3), interval(resampled_means(values, groups))] if len(values) else None
