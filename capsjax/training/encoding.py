"""The stage before any step: fit a model's features, and compute each window's once."""

import dataclasses
import functools
from collections.abc import Callable

import numpy as np
from jaxtyping import Array, Float, Int

from capsjax.errors import InputError, listing
from capsjax.models.base import FITTED, Classifier
from capsjax.models.discriminants import Discriminant
from capsjax.models.estimators import Estimator
from capsjax.models.featured import FeatureNetwork
from capsjax.signal.features import FEATURES, Fitted, extract_features, fit_features
from capsjax.training.members import Member
from capsjax.training.step import Variables
from capsjax.training.window_table import Windows, power_of_two

_BATCH = 256  # one shape for every member, so that each program is compiled once
_FITTED_ON = 2048  # the most training windows that a feature set is fitted to
_MOST_VALUES = 2**24  # in one batch, which limits those of whole movements and of grids

Encode = Callable[..., np.ndarray | Array]


def is_encoded_ahead(model: Classifier) -> bool:
    """Whether the model trains on features that are computed once, in place of windows."""
    if isinstance(model, FeatureNetwork):
        return not model.reads_signal
    return isinstance(model, Discriminant) and not model.encoded  # or the caller has done it


def require_whole_movements(model: Classifier | Estimator) -> None:
    """Refuses a model that cannot read whole movements."""
    supported = [name for name, feature in FEATURES.items() if feature.pieces]
    if getattr(model, "features", None) not in supported or getattr(model, "reads_signal", False):
        raise InputError(
            f"Whole movements need a model that reads only one of {listing(supported)}."
        )


def prepared(model: Classifier, window: int, member: Member) -> Member:
    """The member with the model's statistics fitted, and any features in place of its windows."""
    encode: Encode
    if isinstance(model, Discriminant) and not model.encoded:
        variables, train = fit_statistics(model, window, member.train, member.variables)
        encode = functools.partial(_encode, model, variables[FITTED]["statistics"]["encoder"])
    elif isinstance(model, FeatureNetwork):
        # Weights that were trained before hold only for the features as they were fitted then.
        variables = member.variables or {FITTED: {"statistics": fit(model, window, member.train)}}
        if model.reads_signal:
            return dataclasses.replace(member, variables=variables)
        encode = extractor(model, variables[FITTED]["statistics"])
        train = _encoded(encode, window, member.train)
    else:
        return member
    validation, test = (w and _encoded(encode, window, w) for w in (member.validation, member.test))
    return dataclasses.replace(
        member, train=train, validation=validation, test=test, variables=variables
    )


def fit(model: FeatureNetwork | Estimator, window: int, train: Windows) -> Fitted:
    """Fits the model's feature set to evenly spread training windows."""
    size = _rows_at_once(train, window, min(_FITTED_ON, power_of_two(int(train.count))))
    rows = np.linspace(0, train.count - 1, size).astype(int)
    windows, *lengths = cut(train, rows, window)
    return fit_features(model.features, windows, model.rate, *lengths)


def extractor(model: FeatureNetwork | Estimator, fitted: Fitted) -> Encode:
    """Returns the function from a batch of windows, and any lengths, to the model's features."""
    return lambda x, *lengths: extract_features(model.features, fitted, x, model.rate, *lengths)


def fit_statistics(
    model: Discriminant, window: int, train: Windows, start: Variables | None = None
) -> tuple[Variables, Windows]:
    """Fits a discriminant to `train`, and returns its variables and the features of `train`.

    The variables other than the statistics come from `start`.
    """
    spread = np.linspace(0, train.count - 1, _BATCH).astype(int)
    with np.errstate(all="ignore"):  # a member with NaN is reported as diverged
        encoder = np.asarray(model.fit_encoder(*cut(train, spread, window)))
    # Rows may repeat a window, to give it more weight.
    _, firsts, rows = np.unique(train.starts[: train.count], return_index=True, return_inverse=True)
    encode = functools.partial(_encode, model, encoder)
    features = map_windows(encode, window, train.take(firsts))[rows]
    prior = np.asarray(start[FITTED]["statistics"]["within"]) if start else None
    readout = model.fit_readout(features, np.asarray(train.labels[: train.count]), prior)
    fitted = {FITTED: {"statistics": {"encoder": encoder, **readout}}}
    return {**(start or {}), **fitted}, _as_windows(features, train)


def map_windows(
    function: Encode, window: int, windows: Windows
) -> Float[np.ndarray, "windows *features"]:
    """Applies a function of a batch of windows, and of their lengths if any, to them all."""
    count, size = int(windows.count), _rows_at_once(windows, window, _BATCH)
    batches = (np.minimum(at + np.arange(size), count - 1) for at in range(0, count, size))
    parts = [np.asarray(function(*cut(windows, rows, window))) for rows in batches]
    return np.concatenate(parts)[:count]


def cut(windows: Windows, rows: Int[np.ndarray, "batch"], window: int) -> tuple[np.ndarray, ...]:
    """Cuts the windows in `rows` on the host, and returns the batch as a tuple of one array.

    Whole movements are padded with zeros, and their lengths are a second array.
    """
    signal, starts = np.asarray(windows.signal), np.asarray(windows.starts)[rows]
    if windows.lengths is None:
        return (np.take(signal, starts[:, None] + np.arange(window), axis=0),)
    lengths = windows.lengths[rows]
    batch = np.zeros((len(rows), _padded_length(windows, window), signal.shape[1]), np.float32)
    for movement, start, length in zip(batch, starts, lengths, strict=True):
        movement[:length] = signal[start : start + length]
    return batch, lengths


def _padded_length(windows: Windows, window: int) -> int:
    return window if windows.lengths is None else power_of_two(int(windows.lengths.max()))


def _rows_at_once(windows: Windows, window: int, most: int) -> int:
    return max(
        min(most, _MOST_VALUES // (_padded_length(windows, window) * windows.signal[0].size)), 1
    )


def _encoded(encode: Encode, window: int, windows: Windows) -> Windows:
    return _as_windows(map_windows(encode, window, windows), windows)


def _as_windows(features: Float[np.ndarray, "windows groups size"], like: Windows) -> Windows:
    count = len(features)
    labels = np.asarray(like.labels[:count])
    windows = Windows.of(features.reshape(count, -1), np.arange(count), labels)
    return dataclasses.replace(windows, episodes=like.episodes)


def _encode(model: Discriminant, encoder: np.ndarray, windows: np.ndarray) -> np.ndarray | Array:
    with np.errstate(all="ignore"):
        return model.encode(encoder, windows)
