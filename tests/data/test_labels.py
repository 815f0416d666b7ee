"""Labels from paths and from cells: where one field ends, and which names are one gesture."""

import unicodedata
from pathlib import Path
from unittest import mock

import numpy as np
import pytest

from capsjax import InputError
from capsjax.data import Reading, read_segments
from capsjax.decoder import api
from capsjax.readers.files import SourceFile
from capsjax.readers.patterns import path_labels

SIGNAL = np.random.default_rng(0).normal(size=(40, 2)).round(3)
COMPOSED = "ferm\u00e9"
DECOMPOSED = unicodedata.normalize("NFD", COMPOSED)


def labels(pattern, name):
    return path_labels(pattern + ".txt", SourceFile(Path("/a1", name + ".txt")))


def write(path, gestures=None, delimiter=","):
    rows = [
        [*map(str, row), *([gestures[i // 20]] if gestures else [])] for i, row in enumerate(SIGNAL)
    ]
    header = ["emg1", "emg2", *(["gesture"] if gestures else [])]
    path.write_text("\n".join(map(delimiter.join, [header, *rows])) + "\n", "utf-8")


@pytest.mark.parametrize(
    ("pattern", "name", "fields"),
    [
        ("{gesture}{repetition}", "fist0", ["fist", 0]),
        ("{gesture}{repetition}", "flex12", ["flex", 12]),
        ("{gesture}{repetition}", "grip2b_03", ["grip2b", 3]),
        ("{gesture}{repetition}", "12", [1, 2]),
        ("{repetition}{gesture}", "10fist2", [10, "fist2"]),
        ("S{subject}{gesture}{repetition}", "S12open3", [12, "open", 3]),
        ("{subject}{gesture}", "3_fist", [3, "fist"]),
        ("{gesture}*", "hand_open_1", ["hand_open"]),
        ("{gesture}_*{repetition}", "fist_take12", ["fist", 12]),
        ("a{subject}/{subject}{gesture}", "123", [1, 23]),
        ("{gesture}_{repetition}", "hand_open_1", ["hand_open", 1]),
        ("{gesture}_{repetition}", "fist_trial_1", ["fist", "trial_1"]),
        ("{gesture}_{repetition}", "fist_first", ["fist", "first"]),
        (COMPOSED + "_{gesture}", f"{DECOMPOSED}_{DECOMPOSED}", [COMPOSED]),
    ],
)
def test_a_path_has_its_obvious_reading(pattern, name, fields):
    assert list(labels(pattern, name).values()) == fields


@pytest.mark.parametrize(
    ("pattern", "name"),
    [
        ("{gesture}{repetition}", "110"),
        ("{gesture}{repetition}", "fistA"),
        ("{subject}{gesture}", "S1G3"),
        ("{gesture}*", "G1_left"),
        ("*{gesture}", "myfist"),
    ],
)
def test_fields_that_could_meet_in_several_places_are_refused(pattern, name):
    with pytest.raises(InputError, match=r"could be '.*' or '.*', since nothing divides"):
        labels(pattern, name)


def test_accents_in_either_form_are_one_gesture(tmp_path):
    write(tmp_path / f"{COMPOSED}_1.csv", [COMPOSED, "open"])
    write(tmp_path / f"{DECOMPOSED}_2.csv", [DECOMPOSED, "open"])
    by_name = read_segments(tmp_path, Reading(rate=100, pattern="{gesture}_{repetition}.csv"))
    by_cell = read_segments(tmp_path, Reading(rate=100, exclude=("open",)))
    assert [s.gesture for s in by_name] == [s.gesture for s in by_cell] == [COMPOSED] * 2
    assert len(read_segments(tmp_path, Reading(rate=100, exclude=(DECOMPOSED,)))) == 2


def test_a_decoder_knows_its_gesture_in_either_form(monkeypatch):
    def gestures_of(_, segments, *__):
        raise LookupError([segment.gesture for segment in segments])

    monkeypatch.setattr(api.fitting, "fit", lambda segments, *_: gestures_of(None, segments))
    with pytest.raises(LookupError) as fitted:
        api.fit([SIGNAL] * 3, [DECOMPOSED, COMPOSED, "open"], 100)
    assert fitted.value.args == ([DECOMPOSED, DECOMPOSED, "open"],)

    monkeypatch.setattr("capsjax.decoder.adaptation.labelled.calibrate", gestures_of)
    monkeypatch.setattr(api, "with_wide_limits", lambda state: state)
    stored = mock.Mock(gestures={DECOMPOSED: DECOMPOSED}, rate=100, layout=None)
    stored._filtered = np.asarray
    with pytest.raises(LookupError) as tuned:
        api.Decoder.calibrate(stored, [SIGNAL], [COMPOSED])
    assert tuned.value.args == ([DECOMPOSED],)


@pytest.mark.parametrize("delimiter", [",", ", ", "\t", ";"])
@pytest.mark.parametrize(
    ("cell", "gesture"),
    [
        ('"grip 5"""', 'grip 5"'),
        ('grip 5"', 'grip 5"'),
        ('"say ""a"""', 'say "a"'),
        ("a'", "a'"),
        ('"a"', "a"),
    ],
)
def test_a_final_quote_is_kept(tmp_path, delimiter, cell, gesture):
    write(tmp_path / "a.csv", ["rest", cell], delimiter)
    assert [s.gesture for s in read_segments(tmp_path, Reading(rate=100))] == ["rest", gesture]


@pytest.mark.parametrize("pattern", ["", "{gesture}{repetition}.txt"])
def test_a_gesture_named_like_a_document_is_read_and_a_document_is_not(tmp_path, pattern):
    for gesture in ("license", "readme"):
        write(tmp_path / f"{gesture}1.txt", [gesture] * 2)
    (tmp_path / "README.txt").write_text("Recorded at 100 Hz\n1. fist\n2. open\n")
    (tmp_path / "LICENSE-2.txt").write_text("Version 2.0\n" + "Use it as you like.\n" * 40)
    segments = read_segments(tmp_path, Reading(rate=100, pattern=pattern))
    assert [segment.gesture for segment in segments] == ["license", "readme"]
