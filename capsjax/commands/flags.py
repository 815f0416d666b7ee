"""Every command's flags. Only the standard library is imported, so `--help` answers at once."""

import argparse
import contextlib
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

from capsjax import __version__
from capsjax.errors import InputError, refuse_url

WINDOW_MS = 200.0  # a value that was typed is another object, even if it is equal

_TRAIN_EPILOG = """\
Any field of the config can be set as --config.FIELD=VALUE. For example:

  capsjax train --config=demo_capsnet
  capsjax train --config=db2_top5:data=db5,size=cpu \\
      --config.data.path=DIR --config.data.subjects=1,3,4,5,7 --workdir=OUT
  capsjax train --config=demo --config.sweep.seed=0,1,2

Running the same command again resumes it.
"""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message[0].upper()}{message[1:]}; see {self.prog} --help.")


def parse(argv: Sequence[str]) -> argparse.Namespace:
    """Parses the command line.

    In the result, `command` names the function to run, `module` the module of this package that
    holds it, and `overrides` has the `--config.FIELD` flags. Labels and columns stay text, since
    their parsers are in `capsjax.segment`, which imports NumPy.
    """
    words, overrides = _split_overrides(argv) if "train" in argv[:1] else (list(argv), {})
    return _parser().parse_args(words, argparse.Namespace(overrides=overrides))


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="capsjax", description="Decode hand gestures from surface EMG.")
    parser.add_argument("--version", action="version", version=f"capsjax {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, module: str, purpose: str, **more: Any) -> argparse.ArgumentParser:
        subparser = commands.add_parser(
            name, help=purpose, description=purpose, allow_abbrev=False, **more
        )
        subparser.set_defaults(module=module)
        return subparser

    train = command(
        "train",
        "training",
        "run a study, from recordings to results.csv and report.html",
        epilog=_TRAIN_EPILOG,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    train.add_argument(
        "--config",
        required=True,
        metavar="CONFIG[:ARGUMENTS]",
        help="a config's file or name, then arguments such as data=3dc,size=cpu",
    )
    train.add_argument("--workdir", type=_path, help="the run's folder (default: runs/<config>)")
    train.add_argument(
        "--print-config", action="store_true", help="show every field and its value, and stop"
    )
    train.add_argument(
        "--dry-run", action="store_true", help="show each model's size, cost and grouping, and stop"
    )
    hosts = train.add_argument_group("several hosts, which share the --workdir")
    hosts.add_argument("--distributed", action="store_true", help="under Slurm or on a TPU pod")
    hosts.add_argument(
        "--coordinator", type=_address, metavar="HOST:PORT", help="elsewhere: host 0"
    )
    hosts.add_argument(
        "--processes", type=_whole_number, metavar="N", help="how many hosts there are"
    )
    hosts.add_argument("--process", type=_whole_number, metavar="I", help="which this is, from 0")

    report = command("report", "training", "write a run's report again, or compare several runs")
    report.add_argument("runs", type=_path, nargs="+", metavar="OUT", help="finished runs' folders")
    report.add_argument(
        "--out",
        type=_path,
        metavar="FILE.html",
        help="default: report.html, or for several runs comparison.html, in the first folder",
    )

    cache = command("cache", "cache", "show what the cache holds, or clear it")
    cache.add_argument("--folder", type=_path, help="a config's data.cache, if it has one")
    cache.add_argument(
        "--clear",
        nargs="*",
        choices=("downloads", "prepared", "compiled"),
        metavar="PART",
        help="delete any of downloads, prepared and compiled; alone, the last two",
    )

    inspect = command("inspect", "inspection", "show what is understood of some recordings")
    _add_labelled_input(inspect)
    inspect.add_argument(
        "--plot", type=_path, metavar="FILE", help="draw the channels to a .png, .pdf or .svg"
    )

    fit = command("fit", "decoding", "train a decoder on one person's labelled recordings")
    _add_training_flags(fit)
    fit.add_argument("--model", default="covcaps", help="covcaps (default), lda_cov or lda_td")
    fit.add_argument(
        "--window-ms", type=_positive_number, default=WINDOW_MS, help="default: 200; for events 100"
    )
    fit.add_argument("--events", action="store_true", help="each take holds one brief gesture")
    fit.add_argument(
        "--background", type=_path, nargs="+", metavar="FILE", help="everyday activity to ignore"
    )
    fit.add_argument("--hop-ms", type=_positive_number, default=50.0, help="default: 50")
    fit.add_argument(
        "--rings", type=_whole_number, default=1, help="equal rings of electrodes; 0 for none"
    )
    fit.add_argument(
        "--any-effort", action="store_true", help="tolerate much weaker and stronger contractions"
    )
    fit.add_argument(
        "--rest", default="auto", metavar="GESTURE", help="or none; default: by its name and power"
    )

    for subparser in (inspect, fit):
        subparser.add_argument(
            "--envelope",
            choices=("auto", "yes", "no"),
            default="auto",
            help="whether the signal is a smoothed level, and not raw EMG",
        )

    evaluate = command("evaluate", "evaluation", "measure slips, delay and false moves")
    predict = command("predict", "decoding", "decode recordings, to CSV on stdout")
    adapt = command("adapt", "decoding", "follow an armband that has moved, without labels")
    calibrate = command("calibrate", "decoding", "tune a decoder on a few labelled repetitions")
    stream = command("stream", "live", "decode samples as they arrive")
    for subparser in (predict, evaluate, adapt, calibrate, stream):
        subparser.add_argument("decoder", type=_path, metavar="DECODER", help="a decoder's folder")
    for subparser in (predict, evaluate, adapt):
        subparser.add_argument(
            "files", type=_path, nargs="+", metavar="FILE", help="files or folders"
        )
        _add_file_flags(subparser)
    for subparser in (predict, evaluate, stream):
        subparser.add_argument(
            "--vote", type=_whole_number, default=1, metavar="N", help="majority of the last N"
        )
        subparser.add_argument(
            "--reject", type=float, default=0.0, metavar="P", help="no gesture below confidence P"
        )
        subparser.add_argument(
            "--steady", action="store_true", help="change gesture only on lasting evidence"
        )
        subparser.add_argument(
            "--steadiness",
            type=_positive_number,
            metavar="X",
            help="--steady with X times its delay: 0.5 is quicker, and 2 steadier",
        )
    for subparser in (predict, stream):
        subparser.add_argument("--effort", action="store_true", help="also give how hard, from 0")
    evaluate.add_argument("--pattern", help="for a decoder of events, what labels the takes")
    evaluate.add_argument("--exclude", type=_comma_separated, help="labels to skip, as in 0,7")
    evaluate.add_argument(
        "--plot", type=_path, metavar="FILE", help="draw the decisions to a .png, .pdf or .svg"
    )
    _add_output_flags(adapt)
    _add_training_flags(calibrate)
    calibrate.add_argument("--insist", action="store_true", help="learn recordings that seem wrong")
    stream.add_argument("--to", type=_lsl_name, metavar="lsl:NAME", help="default: CSV on stdout")

    record = command("record", "live", "prompt each gesture, and save what a device sends")
    record.add_argument(
        "--gestures", type=_comma_separated, required=True, help="as in rest,fist,open"
    )
    record.add_argument("--repetitions", type=_whole_number, default=3, help="default: 3")
    record.add_argument("--out", type=_path, required=True, help="a new folder, or one to go on in")
    for flag, default, purpose in (
        ("--rest-s", 3.0, "seconds of countdown before a prompt"),
        ("--reaction-s", 1.0, "seconds after a prompt that are left out"),
        ("--hold-s", 3.0, "seconds that are then saved"),
    ):
        record.add_argument(
            flag, type=_seconds, default=default, help=f"{purpose}; default: {default:g}"
        )
    for subparser in (stream, record):
        subparser.add_argument(
            "--from",
            dest="source",
            default="-",
            metavar="SOURCE",
            help="lsl:NAME, serial:PORT@BAUD, replay:PATH or replay:simulated; default: stdin",
        )
        _add_signal_flags(subparser)

    replay = command("replay", "live", "play recordings to LSL at their real pace, like a device")
    _add_labelled_input(replay)
    replay.add_argument("--to", type=_lsl_name, required=True, metavar="lsl:NAME")

    export = command("export", "decoding", "write a decoder as ONNX, to run without Python")
    export.add_argument("decoder", type=_path, metavar="DECODER", help="a decoder's folder")
    export.add_argument("--onnx", type=_path, required=True, metavar="FILE", help="the new file")
    export.add_argument("--overwrite", action="store_true", help="replace a file that is there")
    export.add_argument("--effort", action="store_true", help="add an output for the effort")
    return parser


def _add_signal_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--rate", type=_positive_number, metavar="HZ", help="samples per second")
    parser.add_argument(
        "--columns",
        type=_comma_separated,
        help="the electrodes, by name or from 1, as in 2-9 or ch1,ch2",
    )
    parser.add_argument("--decimal", choices=(".", ","), metavar="MARK", help="'.' or ','")


def _add_file_flags(parser: argparse.ArgumentParser) -> None:
    _add_signal_flags(parser)
    parser.add_argument("--label-column", help="the column that holds the gesture")
    parser.add_argument(
        "--targets", type=_comma_separated, help="columns or a variable of values, such as angles"
    )
    parser.add_argument("--repetition-column", help="the column of the repetition")
    parser.add_argument("--variable", help="the variable, stream or sheet that holds the signal")
    parser.add_argument("--channels-in", choices=("columns", "rows"), help="default: by the shape")
    parser.add_argument(
        "--samples-per-row", type=_whole_number, metavar="N", help="where a row holds several"
    )


def _add_labelled_input(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("path", type=_path, metavar="PATH", help="a folder, a zip or one file")
    parser.add_argument("--pattern", help="such as 'R_{repetition}_C_{gesture}.csv'")
    parser.add_argument("--exclude", type=_comma_separated, help="gestures to leave out, as in 0,7")
    _add_file_flags(parser)


def _add_training_flags(parser: argparse.ArgumentParser) -> None:
    _add_labelled_input(parser)
    _add_output_flags(parser)
    parser.add_argument("--subject", help="where the pattern matches several")
    parser.add_argument("--session", help="default: all that the pattern matches")
    parser.add_argument("--seed", type=_whole_number, default=0, help="default: 0")


def _add_output_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--out", type=_path, required=True, help="the new decoder's folder")
    parser.add_argument("--overwrite", action="store_true", help="replace a decoder that is there")


def _path(text: str) -> Path:
    try:
        refuse_url(text)
    except InputError as error:  # argparse would replace its message
        raise argparse.ArgumentTypeError(str(error).rstrip(".")) from error
    return Path(text).expanduser()


def _address(text: str) -> str:
    host, _, port = text.rpartition(":")
    if not (host and port.isascii() and port.isdigit() and 0 < int(port) < 2**16):
        raise argparse.ArgumentTypeError(f"'{text}' is not HOST:PORT")
    return text


def _lsl_name(text: str) -> str:
    if not text.startswith("lsl:") or text == "lsl:":
        raise argparse.ArgumentTypeError(f"'{text}' is not lsl:NAME")
    return text.removeprefix("lsl:")


def _comma_separated(text: str) -> tuple[str, ...]:
    return tuple(item.strip() for item in text.split(","))


def _positive_number(text: str) -> float:
    with contextlib.suppress(ValueError):
        if 0 < float(text) < math.inf:
            return float(text)
    raise argparse.ArgumentTypeError(f"'{text}' is not a number above 0")


def _seconds(text: str) -> float:
    if _positive_number(text) > 3600:
        raise argparse.ArgumentTypeError(f"{text} seconds is over an hour")
    return float(text)


def _whole_number(text: str) -> int:
    if not (text.isascii() and text.isdigit() and int(text) < 2**31):
        raise argparse.ArgumentTypeError(f"'{text}' is not a whole number from 0")
    return int(text)


def _split_overrides(argv: Sequence[str]) -> tuple[list[str], dict[str, str]]:
    """Separates `--config.FIELD=VALUE` and `--config.FIELD VALUE` from the other flags."""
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
