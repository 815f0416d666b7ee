"""A config that notes which of its fields are read."""

import contextlib
import contextvars
import copy
from collections.abc import Iterator
from typing import Any

from ml_collections import ConfigDict

_noting = contextvars.ContextVar("noting", default=True)


def watched(config: ConfigDict) -> tuple[ConfigDict, set[str]]:
    """Returns a copy of the config, and a set that gains each dotted field read from the copy."""
    config, read = copy.deepcopy(config), set[str]()
    _watch(config, "", read)
    return config, read


@contextlib.contextmanager
def only_checking() -> Iterator[None]:
    """Within this, reading a field does not count as using it."""
    token = _noting.set(False)
    try:
        yield
    finally:
        _noting.reset(token)


def _watch(section: ConfigDict, prefix: str, read: set[str]) -> None:
    # A class for each section, since that is all that a copy of a ConfigDict keeps of its origin.
    class Watched(ConfigDict):
        def __getitem__(self, key: str) -> Any:
            value = super().__getitem__(key)
            if _noting.get() and not isinstance(value, ConfigDict):
                read.add(prefix + key)
            return value

        # These two go round `__getitem__`. The first serves `ConfigDict(section)`.
        def iteritems(self, *args: Any, **kwargs: Any) -> Any:
            self.to_dict()
            return super().iteritems(*args, **kwargs)

        def to_json(self, *args: Any, **kwargs: Any) -> Any:
            self.to_dict()
            return super().to_json(*args, **kwargs)

    for name, value in section.items():
        if isinstance(value, ConfigDict):
            _watch(value, f"{prefix}{name}.", read)
    object.__setattr__(section, "__class__", Watched)
