"""The command line. Heavy imports wait until a command runs, so `--help` answers at once."""

import argparse
import contextlib
import logging
import os
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NoReturn

from capsjax import InputError, __version__

__all__ = ["main"]

_TRAIN_EPILOG = """\
Any field of the config can be set as --config.FIELD=VALUE. For example:

  capsjax train --config=demo
  capsjax train --config=db2_top5:data=db5,size=cpu \\
      --config.data.path=DIR --config.data.subjects=1,3,4,5,7 --workdir=OUT

Running the same command again resumes it.
"""
_MOST_CPU_DEVICES = 8

log = logging.getLogger("capsjax")


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message[0].upper()}{message[1:]}; see {self.prog} --help.")


def main(argv: Sequence[str] | None = None) -> int:
    """Runs a command and returns its exit status: 2 for a user's mistake."""
    try:
        parser = _parser()
        flags, overrides = _split_overrides(sys.argv[1:] if argv is None else argv)
        _train(parser.parse_args(flags), overrides)
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    except OSError as error:
        print(f"error: {error}; check the path, its permissions and the disk.", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("Interrupted; run the same command again to resume.", file=sys.stderr)
        return 130
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="capsjax", description="Decode hand gestures from surface EMG.")
    parser.add_argument("--version", action="version", version=f"capsjax {__version__}")
    train = parser.add_subparsers(dest="command", required=True).add_parser(
        "train",
        help="run a study, from recordings to results.csv",
        description="Run a study, from recordings to results.csv.",
        epilog=_TRAIN_EPILOG,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    train.add_argument(
        "--config",
        required=True,
        metavar="CONFIG[:ARGUMENTS]",
        help="a config's file or name, then arguments such as data=3dc,size=cpu",
    )
    train.add_argument("--workdir", type=Path, help="the run's folder (default: runs/<config>)")
    train.add_argument(
        "--print-config", action="store_true", help="show every field and its value, and stop"
    )
    return parser


def _split_overrides(argv: Sequence[str]) -> tuple[list[str], dict[str, str]]:
    """Parts `--config.FIELD=VALUE` and `--config.FIELD VALUE` from the other flags."""
    flags, overrides, words = [], {}, iter(argv)
    for word in words:
        if not word.startswith("--config."):
            flags.append(word)
            continue
        name, equals, value = word.removeprefix("--config.").partition("=")
        if not equals and (value := next(words, "--")).startswith("--"):
            raise InputError(f"{word} needs a value, as in {word}=VALUE.")
        overrides[name] = value
    return flags, overrides


def _train(flags: argparse.Namespace, overrides: dict[str, str]) -> None:
    _use_every_core()
    from capsjax.config import load_config, locate
    from capsjax.studies import run_study, summarise

    config = load_config(flags.config, overrides)
    if flags.print_config:
        print(config.to_json(indent=2))
        return
    workdir = flags.workdir or Path("runs", locate(flags.config)[0].stem)
    with _logs_on_stderr():
        results = run_study(config, workdir)
        log.info("Each subject's results are in %s.", workdir / "results.csv")
    print(summarise(config, results))


@contextlib.contextmanager
def _logs_on_stderr() -> Iterator[None]:
    from tqdm import tqdm

    class AboveTheBar(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            prefix = "warning: " if record.levelno >= logging.WARNING else ""
            tqdm.write(prefix + record.getMessage(), file=sys.stderr)

    handler = AboveTheBar()
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    log.propagate = False  # Abseil gives the root logger a handler of its own
    try:
        yield
    finally:
        log.propagate = True
        log.removeHandler(handler)


def _use_every_core() -> None:
    """One CPU device per core: a subject on each is faster than all cores on one subject."""
    if "jax" in sys.modules or "host_platform_device_count" in os.environ.get("XLA_FLAGS", ""):
        return
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    os.environ.setdefault("JAX_NUM_CPU_DEVICES", str(min(cores or 1, _MOST_CPU_DEVICES)))
