"""How far one view is shifted sideways against another, by cross-correlating their edges."""

from collections.abc import Iterable

import numpy as np
from PIL import Image
from scipy import fft
from scipy.ndimage import maximum_filter1d, uniform_filter

from data_builders.geometry import FloatArray
from data_builders.places.descriptors import gradients, unsigned

_MOST = 0.4  # of the width
_NEAR_WEIGHT = 0.4
_USUAL_FIELD_OF_VIEW = 1.3
_HORIZON, _GROUND_ROWS = 0.45, np.arange(26, 48)
_DEPTHS = (_GROUND_ROWS / 48 - _HORIZON) / (1 - _HORIZON)
_SHEARS, _SHEAR_COST = np.linspace(-0.35, 0.35, 57), 0.6
_OTHER_SHEAR, _CLEAR_LEAD = 0.08, 0.4  # a fit that far from the best one is a rival, unless it is worse by that share
_ROW_LAGS = np.arange(-3, 4)  # a camera also nods
_THUMBNAIL, _NOISE_LEVELS = (48, 32), 3.0


def edge_spectrum(image: Image.Image) -> FloatArray:
    """The Fourier transform of an image's edges, each as strong as it is against those around it."""
    edges = np.stack(unsigned(*gradients(image)))
    edges /= uniform_filter(np.hypot(*edges), 7) + 0.01
    edges -= edges.mean(axis=2, keepdims=True)  # what runs across the whole picture fits at any shift
    _, height, width = edges.shape
    # The lower part of a frame shows near things, which also move with every metre driven.
    edges *= np.interp(np.arange(height) / height, [_HORIZON, 0.67], [1.0, _NEAR_WEIGHT]).astype(np.float32)[:, None]
    return fft.rfft2(edges, (height + 6, width * 3 // 2))


def _correlation(spectrum: FloatArray, remembered: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Shifts, and how well the views fit at each."""
    correlation = fft.irfft2((spectrum * remembered.conj()).sum(axis=0))
    width = correlation.shape[1] * 2 // 3
    lags = np.arange(-round(_MOST * width), round(_MOST * width) + 1)
    return lags / width, correlation[_ROW_LAGS][:, lags].max(axis=0)


def shift_between(spectrum: FloatArray, remembered: FloatArray) -> float:
    """How far right things stand in the first view than in the second, as a share of the width."""
    shifts, scores = _correlation(spectrum, remembered)
    if not scores.any():
        return 0.0
    best = int(scores[1:-1].argmax()) + 1
    before, peak, after = scores[best - 1 : best + 2].tolist()
    between = np.clip((after - before) / (2 * max(2 * peak - before - after, 1e-9)), -0.5, 0.5)
    return float(shifts[best] + between * (shifts[1] - shifts[0]))


def picture_likeness(spectrum: FloatArray, remembered: FloatArray) -> float:
    """The normalised correlation of two views' edges, at the shift where it is best. 1 for the same picture."""
    energies = [float((fft.irfft2(each) ** 2).sum()) for each in (spectrum, remembered)]
    return float(_correlation(spectrum, remembered)[1].max() / (np.sqrt(energies[0] * energies[1]) + 1e-9))


def thumbnail(image: Image.Image) -> FloatArray:
    """Return the grey levels of a frame, at a size at which a sensor's noise has averaged out."""
    return np.asarray(image.convert("L").resize(_THUMBNAIL, Image.Resampling.BOX), np.float32)


def changed_share(one: FloatArray, other: FloatArray) -> float:
    """Return the share of two thumbnails' textured cells that differ. Noise and a clock in a corner change few."""
    textured = sum(np.hypot(*np.gradient(each)) for each in (one, other)) > 2 * _NOISE_LEVELS
    difference = one - other
    has_changed = abs(difference - np.median(difference)) > _NOISE_LEVELS
    return float((has_changed & textured).sum() / (np.sum(textured) + 1))


def shear_between(spectrum: FloatArray, remembered: FloatArray, shift: float) -> tuple[float, float]:
    """How much further right than `shift` the ground stands at the bottom of the first view, as a share of the width.

    Turning shifts all rows alike. Moving left shifts the ground in proportion to its depth below the horizon.
    Also return from 0 to 1 how clearly that shear fits best. On a tiled floor, one that is a tile off fits as well.
    """
    own, theirs = (fft.ifft(each, axis=1)[:, _GROUND_ROWS] for each in (spectrum, remembered))
    by_row = fft.irfft((own * theirs.conj()).sum(axis=0))
    padded = by_row.shape[1]
    lags = (shift + _SHEARS[:, None] * _DEPTHS) * padded * 2 / 3
    fits = sum(np.interp(lag, np.arange(padded), row, period=padded) for lag, row in zip(lags.T, by_row, strict=True))
    energy = np.sqrt((abs(own) ** 2).sum() * (abs(theirs) ** 2).sum()) * 2 / padded + 1e-9
    fits = np.asarray(fits / energy)
    best = int((fits - _SHEAR_COST * _SHEARS**2).argmax())
    is_rival = (fits == maximum_filter1d(fits, 3)) & (abs(_SHEARS - _SHEARS[best]) > _OTHER_SHEAR)
    lead = 1 - fits[1:-1][is_rival[1:-1]].max(initial=0.0) / max(fits[best], 1e-9)
    return float(_SHEARS[best]), float(np.clip(lead / _CLEAR_LEAD, 0, 1))


def fit_field_of_view(pairs: Iterable[tuple[FloatArray, FloatArray, float]]) -> float:
    """The radians that shift a view by one width, from the spectra after and before some turns to the left."""
    views = _USUAL_FIELD_OF_VIEW * np.exp(np.linspace(-0.9, 0.9, 37))
    support = -abs(np.log(views / _USUAL_FIELD_OF_VIEW))
    for after, before, turn in pairs:
        shifts, scores = _correlation(after, before)
        support = support + np.interp(turn / views, shifts, scores / (scores.max() + 1e-9))
    return float(views[support.argmax()])
