"""Configs: finding one, its `name=value` arguments, its common sections, and overrides."""

import dataclasses
import inspect
import math
import runpy
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from flax import traverse_util
from ml_collections import ConfigDict

from capsjax.data import DATASETS, Selection
from capsjax.data.segment import parse_label
from capsjax.errors import InputError, look_up, unknown
from capsjax.training import Resources

__all__ = ["base_config", "load_config", "parse_arguments"]

_SIZES = ("paper", "cpu")


def load_config(spec: str, overrides: Mapping[str, str] | None = None) -> ConfigDict:
    """Loads `FILE[:arguments]` or `NAME[:arguments]`, then sets dotted fields from their text."""
    path, arguments = locate(spec)
    get_config = runpy.run_path(str(path)).get("get_config")
    if not callable(get_config):
        raise InputError(f"{path} is not a config, since it defines no get_config function.")
    if arguments and not inspect.signature(get_config).parameters:
        raise InputError(f"{path} takes no arguments; remove ':{arguments}'.")
    config = get_config(arguments) if arguments else get_config()
    for name, text in (overrides or {}).items():
        _override(config, name, text)
    return config.lock()


def locate(spec: str) -> tuple[Path, str]:
    """The file and the argument string that `spec` names."""
    colon = spec.find(":", 2)  # past a Windows drive letter
    name, arguments = (spec, "") if colon < 0 else (spec[:colon], spec[colon + 1 :])
    if name.endswith(".py"):
        if not Path(name).expanduser().is_file():
            raise InputError(f"The config file {name} does not exist; check --config.")
        return Path(name).expanduser(), arguments
    # A wheel holds the configs inside the package, and a checkout holds them beside it.
    package = Path(__file__).parent
    folder = package / "configs" if (package / "configs").is_dir() else package.parent / "configs"
    shipped = {path.stem: path for path in sorted(folder.glob("*.py"))}
    return look_up("config", name, shipped), arguments


def parse_arguments(text: str, **defaults: str) -> dict[str, str]:
    """Reads `name=value,name=value` over `defaults`, which name the arguments allowed."""
    arguments = dict(defaults)
    for pair in filter(None, text.split(",")):
        name, equals, value = (part.strip() for part in pair.partition("="))
        if not equals:
            raise InputError(f"The config argument '{pair}' is not name=value, as in size=cpu.")
        look_up("config argument", name, defaults)
        arguments[name] = value
    return arguments


def base_config(study: str, data: str, size: str) -> ConfigDict:
    """The sections that every study has: the dataset with its usual split, and the machine."""
    if size not in _SIZES:
        raise unknown("size", size, _SIZES)
    config = ConfigDict({"study": study, "size": size, "seed": 0, "export": False})
    config.update(precision="float32", report=True, sweep={})
    config.split = dataclasses.asdict(look_up("dataset", data, DATASETS).split)
    config.data = dataclasses.asdict(Selection(data))
    if data != "simulated":
        del config.data.simulation
    config.resources = dataclasses.asdict(Resources())
    return config


def _override(config: ConfigDict, name: str, text: str) -> None:
    swept = name.startswith("sweep.")
    fields, name = _fields(config), name.removeprefix("sweep.")
    if name not in fields:
        section = [field for field in fields if field.split(".")[0] == name.split(".")[0]]
        raise unknown("config field", name, section or fields)
    if name in ("size", "data.name"):
        argument = name.partition(".")[0]
        raise InputError(
            f"{name} decides other fields too; give it as --config=FILE:{argument}={text}."
        )
    try:
        value = _parse_values(text, config[name]) if swept else _parse(text, config[name])
    except ValueError as error:
        flag = f"--config.{'sweep.' * swept}{name}"
        raise InputError(f"{flag} takes {error}, not '{text}'.") from error
    if swept:
        axes = traverse_util.flatten_dict(config.sweep.to_dict(), sep=".") | {name: value}
        config.sweep = traverse_util.unflatten_dict(axes, sep=".")
    else:
        config.update_from_flattened_dict({name: value})


def _fields(config: ConfigDict) -> list[str]:
    return [
        f"{name}.{field}" if field else name
        for name, value in config.items()
        if name != "sweep"
        for field in (_fields(value) if isinstance(value, ConfigDict) else [""])
    ]


def _parse_values(text: str, current: Any) -> tuple[Any, ...]:
    """A sweep's values. Commas part them, or slashes where each is itself a list."""
    parts = text.split("/") if isinstance(current, tuple | list) else text.strip("()[]").split(",")
    return tuple(_parse(part.strip(), current) for part in parts if part.strip())


def _parse(text: str, current: Any) -> Any:
    """A value of the type of `current`. A ValueError says what was expected."""
    if isinstance(current, bool):
        if text.lower() not in ("true", "false"):
            raise ValueError("true or false")
        return text.lower() == "true"
    if isinstance(current, int | float):
        return _parse_number(text, type(current))
    if isinstance(current, Sequence) and not isinstance(current, str):
        items = [item for part in text.strip("()[]").split(",") if (item := part.strip(" '\""))]
        like = current[0] if current else None
        return tuple(parse_label(item) if like is None else _parse(item, like) for item in items)
    return text


def _parse_number(text: str, kind: type[int] | type[float]) -> float:
    try:
        number = kind(text)
    except ValueError:
        number = math.nan
    if not 0 <= number < (2**31 if kind is int else math.inf):
        raise ValueError("whole numbers from 0" if kind is int else "numbers from 0")
    return number
