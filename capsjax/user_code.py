"""Fingerprints of what users have registered, by which a run notices an edit.

A fingerprint covers the bytecode that would run and every value that it refers to, and stops at
capsjax and other libraries. Comments, docstrings and upgrades of capsjax therefore change none.
Source files would not do: a notebook has none, and an imported module may be older than its file.
"""

import contextlib
import dataclasses
import dis
import enum
import functools
import hashlib
import importlib
import sys
import types
from argparse import Namespace
from collections.abc import Collection, Iterable, Iterator, Mapping
from pathlib import Path, PurePath
from typing import Any

import jax
import numpy as np
from flax import linen as nn
from ml_collections import ConfigDict

from capsjax.data.datasets.from_function import FunctionDataset
from capsjax.data.datasets.registry import DATASETS
from capsjax.models.efficient_capsnet import DilatedEffCaps, EffCaps, EfficientCapsNet
from capsjax.models.recurrent import HybridLSTM, UndilatedHybrid
from capsjax.models.registry import BUILT_IN_MODELS, MODELS
from capsjax.ops.squashes import BUILT_IN_SQUASHES, SQUASHES
from capsjax.signal.augmentation import AUGMENTATIONS, BUILT_IN_AUGMENTATIONS
from capsjax.signal.features import BUILT_IN_FEATURES, FEATURES
from capsjax.training.optimisers import (
    BUILT_IN_OPTIMISERS,
    BUILT_IN_SCHEDULES,
    OPTIMISERS,
    SCHEDULES,
)

_REGISTRIES: dict[str, tuple[Mapping[str, Any], Mapping[str, Any]]] = {
    "model": (MODELS, BUILT_IN_MODELS),
    "squash": (SQUASHES, BUILT_IN_SQUASHES),
    "feature set": (FEATURES, BUILT_IN_FEATURES),
}
# What a section of training settings names. `_Reader` does not abbreviate their entries, which
# would change the stored fingerprint of a model that calls one of Optax's.
_CHOICES: dict[str, tuple[Mapping[str, Any], Mapping[str, Any]]] = {
    "optimiser": (OPTIMISERS, BUILT_IN_OPTIMISERS),
    "schedule": (SCHEDULES, BUILT_IN_SCHEDULES),
    "augmentation": (AUGMENTATIONS, BUILT_IN_AUGMENTATIONS),
}
# Releases registered these as partials, which a user's own partial absorbed.
_ONCE_PARTIAL: dict[Any, tuple[type, dict[str, Any]]] = {
    DilatedEffCaps: (EfficientCapsNet, {"dilated": True}),
    EffCaps: (EfficientCapsNet, {"dilated": False}),
    UndilatedHybrid: (HybridLSTM, {"order": 0, "dilations": (1, 2, 2, 4, 8, 8, 8)}),
}
_LIBRARIES = {"capsjax", "flax", "jax", "jaxlib", "numpy", "optax", "scipy", "sklearn"}
_PLAIN = (type(None), int, float, complex, str, bytes, range, slice, PurePath, enum.Enum, np.dtype)
# What Flax and dataclasses put in every class. Some of it repeats the bases' defaults.
_GENERATED = {*vars(type("Blank", (nn.Module,), {})), "__firstlineno__", "__static_attributes__"}

_last_seen = {(kind, n): v for kind, (_, first) in _REGISTRIES.items() for n, v in first.items()}


def fingerprints(
    settings: Iterable[Any],
    extra: Mapping[str, Any],
    choices: Iterable[Any] = (),
    dataset: str = "",
) -> dict[str, str]:
    """Returns a fingerprint of each thing that a user has registered and a run uses.

    Args:
        settings: The names and settings of the run's models. A registered name counts as used if
            it occurs here, or in the code of something else that is used.
        extra: More to fingerprint, by its description.
        choices: The names of the run's optimisers, schedules and augmentations, in any nesting.
        dataset: The name of its dataset.
    """
    # Some models use Sabour's squash without a setting that names it.
    names = {"sabour", *_Reader(None).names_in([*settings, *choices])}
    entries = dict(extra)
    if isinstance(recordings := DATASETS.get(dataset), FunctionDataset):
        entries[f"dataset '{dataset}'"] = recordings.read
    found: dict[str, str] = {}
    while True:
        entries |= {
            f"{kind} '{name}'": registry[name]
            for kind, (registry, built_in) in (_REGISTRIES | _CHOICES).items()
            for name in names.intersection(registry)
            if registry[name] is not built_in.get(name)
        }
        if not (unread := entries.keys() - found.keys()):
            return dict(sorted(found.items()))
        for description in unread:
            reader = _Reader(entries[description])
            found[description] = reader.digest(entries[description])
            names |= reader.strings


def forget_stale_programs() -> None:
    """Clears JAX's caches if a name has been registered again, as a notebook's cell does.

    Models name their squash and their features, so JAX cannot see that those have changed.
    """
    entries = {(kind, n): v for kind, (now, _) in _REGISTRIES.items() for n, v in now.items()}
    if any(_last_seen.get(key, entry) is not entry for key, entry in entries.items()):
        jax.clear_caches()
    _last_seen.update(entries)


class _Reader:
    """Walks from a registered `entry` through all that it refers to, and notes the strings."""

    def __init__(self, entry: Any) -> None:
        code = getattr(entry, "func", None) or getattr(entry, "measure", None) or entry
        self._home = str(getattr(code, "__module__", "")).partition(".")[0]
        self.strings: set[str] = set()
        # A value is kept beside its digest, or another could be given its `id`.
        self._known: dict[int, tuple[Any, str]] = {}
        for kind, (registry, built_in) in _REGISTRIES.items():
            self._known[id(registry)] = registry, kind
            self._known |= {id(value): (value, name) for name, value in built_in.items()}
        self._known |= {id(registry): (registry, kind) for kind, (registry, _) in _CHOICES.items()}
        self._known[id(DATASETS)] = DATASETS, "73aa77c3a6520c6d"  # as 9049e50's runs stored it

    def names_in(self, value: Any) -> set[str]:
        self.digest(value)
        return self.strings

    def digest(self, value: Any) -> str:
        if isinstance(value, str):
            self.strings.add(value)
        if isinstance(value, _PLAIN):
            return repr(value)
        if id(value) not in self._known and self._is_library_wrapper(value):
            return self.digest(value.__wrapped__)
        if id(value) not in self._known:
            self._known[id(value)] = value, "itself"
            content = repr([self.digest(part) for part in self._parts(value)])
            self._known[id(value)] = value, hashlib.sha256(content.encode()).hexdigest()[:16]
        return self._known[id(value)][1]

    def _parts(self, value: Any) -> Iterable[Any]:
        if isinstance(value, type):
            return self._of_class(value)
        if isinstance(value, types.FunctionType):
            return self._of_function(value)
        if isinstance(value, types.ModuleType | types.BuiltinFunctionType | np.ufunc):
            return [value.__name__]
        if isinstance(value, functools.partial):
            was = _ONCE_PARTIAL.get(value.func) if isinstance(value.func, type) else None
            function, keywords = was or (value.func, {})
            return function, value.args, keywords | value.keywords
        if isinstance(value, types.MethodType):
            return value.__func__, value.__self__
        if isinstance(value, property):
            return [value.fget]
        if isinstance(value, np.ndarray | np.generic | jax.Array):
            is_key = jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)
            array = np.asarray(
                jax.random.key_data(value) if isinstance(value, jax.Array) and is_key else value
            )
            return array.shape, array.tolist() if array.dtype == object else array.tobytes()
        if isinstance(value, Mapping | ConfigDict):
            return list(value.items())
        if isinstance(value, set | frozenset):
            return sorted(map(self.digest, value))
        if isinstance(value, list | tuple) and not hasattr(value, "_fields"):
            return value
        return self._of_instance(value)

    def _of_instance(self, value: Any) -> Iterable[Any]:
        kind = type(value)
        if hasattr(value, "_fields") or dataclasses.is_dataclass(value):
            # Fields at their defaults are left out, since a library's class may gain some.
            fields = getattr(value, "_fields", ()) or [f.name for f in dataclasses.fields(value)]
            defaults = getattr(value, "_field_defaults", {}) or {
                name: getattr(kind, name, None) for name in fields
            }
            values = {name: getattr(value, name) for name in fields if name != "parent"}
            return kind, {name: v for name, v in values.items() if v is not defaults.get(name)}
        attributes = dict(getattr(value, "__dict__", {}))
        if isinstance(value, staticmethod | classmethod):
            return [value.__func__]
        if self._is_users(kind.__module__) or isinstance(value, types.SimpleNamespace | Namespace):
            return kind, attributes
        # Of a library's object, such as a `jit` or a `custom_vjp`, only the code that it wraps.
        wrapped = (types.FunctionType, functools.partial, property, functools.cached_property)
        return sorted(self.digest(v) for v in attributes.values() if isinstance(v, wrapped))

    def _of_class(self, kind: type) -> Iterator[Any]:
        if not any(self._is_users(base.__module__) for base in kind.__mro__):
            yield kind.__name__
            return
        yield kind.__bases__
        if self._is_users(kind.__module__):
            yield {
                name: member
                for name, member in vars(kind).items()
                if name not in _GENERATED
                or (name == "__init__" and not dataclasses.is_dataclass(kind))
            }
            for name, field in vars(kind).get("__dataclass_fields__", {}).items():
                if name in vars(kind).get("__annotations__", {}):
                    yield name, field.default_factory

    def _of_function(self, function: types.FunctionType) -> Iterable[Any]:
        captured = []
        for cell in function.__closure__ or ():
            with contextlib.suppress(ValueError):  # an empty cell
                captured.append(cell.cell_contents)
        if self._is_users(function.__globals__.get("__name__", "")):
            code = list(self._of_code(function.__code__, function.__globals__))
            return code, captured, function.__defaults__, function.__kwdefaults__
        # Such as `power_squash(0.5, 3)`: its arguments count, and its inner names do not.
        return captured if "<locals>" in function.__qualname__ else [function.__name__]

    def _of_code(self, code: types.CodeType, namespace: Mapping[str, Any]) -> Iterator[Any]:
        for step in dis.get_instructions(code):
            value = code.co_consts[step.arg or 0] if step.opcode in dis.hasconst else step.argval
            if isinstance(value, types.CodeType):
                yield from self._of_code(value, namespace)
            elif step.opname in ("LOAD_GLOBAL", "LOAD_NAME"):
                yield value, self._used_of(namespace.get(value), code.co_names)
            elif step.opname == "IMPORT_NAME":
                with contextlib.suppress(ImportError, ValueError):
                    yield value, self._used_of(importlib.import_module(value), code.co_names)
            elif step.opname not in ("NOP", "EXTENDED_ARG"):
                yield step.opname, value

    def _used_of(self, value: Any, names: Collection[str]) -> Any:
        """Of a user's module, only the attributes that the code names."""
        if not isinstance(value, types.ModuleType) or not self._is_users(value.__name__):
            return value
        return {
            name: self._used_of(vars(value)[name], [other for other in names if other != name])
            for name in names
            if name in vars(value)
        }

    def _is_library_wrapper(self, value: Any) -> bool:
        is_wrapper = isinstance(value, types.FunctionType) and hasattr(value, "__wrapped__")
        return is_wrapper and not self._is_users(value.__globals__.get("__name__", ""))

    def _is_users(self, module: str) -> bool:
        package = str(module).partition(".")[0]
        if package in _LIBRARIES or (package in sys.stdlib_module_names and package != "__main__"):
            return False
        folders = Path(getattr(sys.modules.get(module), "__file__", None) or "").parts
        return package == self._home or {"site-packages", "dist-packages"}.isdisjoint(folders)
