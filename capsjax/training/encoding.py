"""The stage before any step: fit a model's features, and compute each window's once."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from capsjax.errors import InputError, listing
from capsjax.models.base import FITTED, Classifier, FeatureStage, Model, Statistics
from capsjax.signal.features import FEATURES
from capsjax.training.augmenting import Augment, augmented
from capsjax.training.members import Member
from capsjax.training.recipe import Recipe
from capsjax.training.step import Variables
from capsjax.training.windows import Windows, power_of_two

_BATCH = 256  # one shape for every member, so that each program is compiled once
_FITTED_ON = 2048  # the most training windows that a feature set is fitted to
_MOST_VALUES = 2**24  # in one batch, which limits those of whole movements and of grids

Encode = Callable[..., np.ndarray | Array]


def is_encoded_ahead(model: Classifier) -> bool:
    """Whether the model trains on features that are computed once, in place of windows."""
    stage = model.feature_stage
    return bool(stage and stage.replaces_windows and not model.loss_needs_windows)


def require_whole_movements(model: Model) -> None:
    """Refuses a model that cannot read whole movements."""
    if not (model.feature_stage and model.feature_stage.takes_whole_movements):
        supported = listing(name for name, feature in FEATURES.items() if feature.pieces)
        raise InputError(f"Whole movements need a model that reads only one of {supported}.")


def prepared(recipe: Recipe, member: Member) -> Member:
    """The member with its statistics fitted, its targets scaled, and any features computed."""
    member = _with_features(recipe, member)
    train, scale = recipe.task.scaled(member.train)
    if not scale:
        return member
    variables = member.variables or {}
    variables = {**variables, FITTED: {**variables.get(FITTED, {}), **scale}}
    return dataclasses.replace(member, train=train, variables=variables)


def _with_features(recipe: Recipe, member: Member) -> Member:
    model, window = recipe.model, recipe.window
    if not (stage := model.feature_stage):
        return member
    is_ahead = is_encoded_ahead(model) or member.train.lengths is not None
    if not (is_ahead or stage.fit_readout):  # so nothing needs every window's features
        variables = fit_encoder(stage, window, member.train, member.variables)
        return dataclasses.replace(member, variables=variables)
    copies = augmenters(recipe.augment, recipe.augmented_copies, member, model.carries_state)
    variables, train = fit_statistics(model, window, member.train, member.variables, copies)
    if not is_ahead:
        return dataclasses.replace(member, variables=variables)
    validation, test = (
        held and _as_windows(map_windows(extractor(model, variables), window, held), held)
        for held in (member.validation, member.test)
    )
    return dataclasses.replace(
        member, train=train, validation=validation, test=test, variables=variables
    )


def fit_encoder(
    stage: FeatureStage, window: int, train: Windows, start: Variables | None = None
) -> Variables:
    """Returns `start`, with the statistics that `stage.encode` needs from evenly spread windows."""
    most = min(_FITTED_ON, power_of_two(int(train.count)))
    size = stage.fitted_on or _rows_at_once(train, window, most)
    rows = np.linspace(0, train.count - 1, size).astype(int)
    statistics = stage.fit(_statistics(start), *cut(train, rows, window))
    return {**(start or {}), FITTED: {"statistics": statistics}}


def fit_statistics(
    model: Model,
    window: int,
    train: Windows,
    start: Variables | None = None,
    copies: Sequence[Encode] = (),
) -> tuple[Variables, Windows]:
    """Fits all of a model's feature stage, and returns its variables and the features of `train`.

    The variables other than the statistics come from `start`. The features include those of any
    augmented `copies`.
    """
    stage = model.feature_stage
    assert stage is not None
    variables = fit_encoder(stage, window, train, start)
    # Rows may repeat a window, to give it more weight.
    _, firsts, rows = np.unique(train.starts[: train.count], return_index=True, return_inverse=True)
    rows = (rows + len(firsts) * np.arange(1 + len(copies))[:, None]).ravel()
    features = with_copies(extractor(model, variables), window, train.take(firsts), copies)[rows]
    encoded = _as_windows(features, train)
    if stage.fit_readout:
        readout = stage.fit_readout(_statistics(start), features, np.asarray(encoded.labels))
        variables[FITTED]["statistics"] |= readout
    return variables, encoded


def extractor(model: Model, variables: Variables) -> Encode:
    """Returns the function from a batch of windows, and any lengths, to the model's features."""
    assert model.feature_stage is not None
    return functools.partial(model.feature_stage.encode, _statistics(variables))


def with_copies(
    encode: Encode, window: int, windows: Windows, copies: Sequence[Encode]
) -> Float[np.ndarray, "rows *features"]:
    """The features of the windows, and then of each of the copies that `augmenters` make."""

    def of_copy(change: Encode) -> np.ndarray:
        return map_windows(lambda x, *rest: encode(change(x, *rest), *rest), window, windows)

    features = map_windows(encode, window, windows)
    return np.concatenate([features, *map(of_copy, copies)]) if copies else features


def augmenters(augment: Augment, copies: int, member: Member, alike: bool = False) -> list[Encode]:
    """For each augmented copy of the member's windows, a function that makes it batch by batch.

    With `alike`, a batch is changed as one stretch of signal, as a model with state needs.
    """
    if not augment:
        return []
    change = jax.jit(functools.partial(augmented, augment, member.train.rings))

    def augmenter(copy: int) -> Encode:
        batches = itertools.count()

        def next_batch(windows: np.ndarray, *lengths: np.ndarray) -> np.ndarray:
            seeds = np.random.SeedSequence([*map(int, member.seeds), copy, next(batches)])
            key = jax.random.wrap_key_data(
                jnp.asarray(seeds.generate_state(2)), impl="threefry2x32"
            )
            given = windows.reshape(1, -1, *windows.shape[2:]) if alike else windows
            changed = np.asarray(change(key, jnp.asarray(given))).reshape(windows.shape)
            if lengths:  # the padding of whole movements stays silent
                return changed * (np.arange(windows.shape[1]) < lengths[0][:, None])[..., None]
            return changed

        return next_batch

    return [augmenter(copy) for copy in range(copies)]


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


def _as_windows(features: Float[np.ndarray, "rows *features"], like: Windows) -> Windows:
    """A table of one row of features each: of the windows of `like`, then of any copies."""
    total, count, episodes = len(features), int(like.count), like.episodes
    if episodes is not None and total > count:
        copy = np.random.default_rng(0).integers(total // count, size=episodes.shape)
        episodes = (episodes + count * copy).astype(np.int32)
    return dataclasses.replace(
        like.take(np.arange(total) % count),
        signal=np.asarray(features.reshape(total, -1), np.float32),
        starts=np.arange(total, dtype=np.int32),
        lengths=None,
        episodes=episodes,
        rings=None,
    )


def _statistics(variables: Variables | None) -> Statistics | None:
    return (variables or {}).get(FITTED, {}).get("statistics")
