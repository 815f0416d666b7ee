"""The prepared store: parsed segments as TFDS datasets, read and written without TensorFlow.

Each subject is a builder config of its own, named after its source files' content. So a changed
file is parsed again, and no split nears the size at which TFDS turns to TensorFlow. The files are
Parquet, since TFDS installs `array_record` on Linux only.
"""

import contextlib
import dataclasses
import io
import json
import logging
import math
import shutil
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import tensorflow_datasets as tfds

from capsjax.data.cache import locks
from capsjax.errors import InputError
from capsjax.quiet import only_errors_from
from capsjax.segment import Layout, Segment, parse_label

FORMAT_VERSION = "1.0.0"
MAX_SUBJECT_BYTES = 990 * 2**20  # TFDS spills to disk through TensorFlow at 1000 MiB
_SHARD_SEGMENTS = 100  # past these, TFDS 4.9 silently drops rows of a Parquet file
_LABELS = ("subject", "gesture", "repetition")

log = logging.getLogger(__name__)


class _LocalInfo(tfds.core.DatasetInfo):
    def initialize_from_bucket(self) -> None:
        """Does nothing, where TFDS would look every new dataset up in its public cloud bucket."""


class EmgSegments(tfds.core.GeneratorBasedBuilder, skip_registration=True):  # type: ignore[call-arg]
    """Labelled segments of surface EMG from one subject."""

    VERSION = tfds.core.Version(FORMAT_VERSION)

    def __init__(self, folder: Path, key: str, segments: Iterable[Segment] = ()) -> None:
        # TFDS keeps every builder alive, and a spent iterator lets go of the signals.
        self._segments = iter(segments)
        config = tfds.core.BuilderConfig(name=key)
        super().__init__(data_dir=folder, config=config, file_format="parquet")

    def _info(self) -> tfds.core.DatasetInfo:
        features = {
            "signal": tfds.features.Tensor(shape=(None, None), dtype=np.float32, encoding="bytes"),
            "rate": tfds.features.Tensor(shape=(1,), dtype=np.float64, encoding="bytes"),
            **{name: tfds.features.Text() for name in (*_LABELS, "session", "layout")},
        }
        return _LocalInfo(
            builder=self, features=tfds.features.FeaturesDict(features), disable_shuffling=True
        )

    def _split_generators(self, dl_manager: tfds.download.DownloadManager) -> dict[str, Any]:
        return {"segments": self._generate_examples()}

    def _generate_examples(self) -> Iterator[tuple[int, dict[str, Any]]]:
        return enumerate(map(_encode, self._segments))


def load_or_prepare(folder: Path, key: str, segments: Iterable[Segment]) -> list[Segment]:
    """Returns the segments stored under `key`, after storing `segments` there if there are none.

    `segments` may be lazy, and is consumed only when it has to be stored.
    """
    folder.mkdir(parents=True, exist_ok=True)
    entry = folder / EmgSegments.name / key / FORMAT_VERSION
    with locks.acquire(folder / f".{key}.lock"), _quietly():
        if entry.exists():
            try:
                return _load(EmgSegments(folder, key))
            except Exception:  # damage surfaces as errors of JSON, protobuf, Arrow or TFDS
                log.warning("The prepared copy in %s is damaged; preparing it again.", entry)
                shutil.rmtree(entry)
        # Parsed out here, because TFDS rewrites the message of any error raised inside it.
        parsed = list(segments)
        if sum(segment.signal.nbytes for segment in parsed) > MAX_SUBJECT_BYTES:
            raise InputError(
                f"Subject {parsed[0].subject} has more than {MAX_SUBJECT_BYTES >> 20} MiB of"
                " signal, the most that one subject may have; select fewer files."
            )
        builder = EmgSegments(folder, key, parsed)
        shards = math.ceil(len(parsed) / _SHARD_SEGMENTS)
        builder.download_and_prepare(
            download_config=tfds.download.DownloadConfig(try_download_gcs=False, num_shards=shards)
        )
        return _load(builder)


def _load(builder: EmgSegments) -> list[Segment]:
    source = builder.as_data_source(split="segments")
    if len(source) != builder.info.splits["segments"].num_examples:
        raise OSError(f"{builder.data_dir} has lost segments")
    return [_decode(source[i]) for i in range(len(source))]


def _encode(segment: Segment) -> dict[str, Any]:
    # Conditions share the layout's JSON, so an entry without any is as the format first had it.
    conditions = {"conditions": dict(segment.conditions)} if segment.conditions else {}
    # So do the targets' names. Their values are the signal's last columns.
    signal, targets = segment.signal, {}
    if segment.targets is not None:
        signal, targets = np.hstack([signal, segment.targets]), {"targets": segment.target_names}
    return {
        "signal": signal,
        "rate": np.array([segment.rate], np.float64),
        "layout": json.dumps(dataclasses.asdict(segment.layout) | conditions | targets),
        **{name: str(getattr(segment, name)) for name in (*_LABELS, "session")},
    }


def _decode(example: dict[str, Any]) -> Segment:
    layout = json.loads(example["layout"])
    conditions, names = layout.pop("conditions", {}), layout.pop("targets", None)
    signal, targets = map(np.ascontiguousarray, np.hsplit(example["signal"], [layout["channels"]]))
    return Segment(
        signal=signal,
        targets=None if names is None else targets,
        target_names=tuple(names or ()),
        rate=float(example["rate"][0]),
        session=example["session"].decode(),
        layout=Layout.from_json(layout),
        conditions=conditions,
        **{name: parse_label(example[name].decode()) for name in _LABELS},
    )


@contextlib.contextmanager
def _quietly() -> Iterator[None]:
    """Silences the banners and bars that TFDS prints for every subject, some to stdout."""
    with (
        only_errors_from("absl"),
        contextlib.redirect_stdout(io.StringIO()),
        contextlib.redirect_stderr(io.StringIO()),
    ):
        yield
