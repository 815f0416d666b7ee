import shutil

import numpy as np
import pytest

from capsjax import InputError
from capsjax.data import DATASETS, Selection, open_recordings

CLEAN = "1.5,-2,3\n4,5e-1,6\n"


def write(root, files):
    for name, content in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_bytes(content if isinstance(content, bytes) else content.encode())


def open_folder(root, pattern="R_{repetition}_C_{gesture}.csv", rate=200.0):
    return open_recordings(Selection("folder", str(root), pattern=pattern, rate=rate))


def test_the_pattern_names_subject_session_gesture_and_repetition(tmp_path):
    names = ["ann/mon/ann_fist-01.csv", "07/2/07_open_hand-10.csv", "ann/mon/other_fist-02.csv"]
    write(tmp_path, dict.fromkeys([*names, "notes.txt"], CLEAN))
    recordings = open_folder(tmp_path, "{subject}/{session}/{subject}_{gesture}-{repetition}.*")
    segments = [s for subject in recordings.subjects for s in recordings.read(subject)]
    assert [(s.subject, s.session, s.gesture, s.repetition) for s in segments] == [
        (7, "2", "open_hand", 10),
        ("ann", "mon", "fist", 1),
    ]
    assert (segments[0].rate, segments[0].layout.rings) == (200, ((0, 1, 2),))


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", ",\n"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", ";"),
        CLEAN.replace(",", "  "),
        CLEAN.replace(",", ", "),
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        f"\n{CLEAN},,\n\n",
        "a,b,c\n" + CLEAN,
        "Recorded today\ntime;a;b;c\n0;1,5;-2;3\n0,005;4;0,5;6\n",
        '"1.5","-2","3"\n"4","5e-1","6"',
    ],
)
def test_forms_of_one_table(tmp_path, content):
    write(tmp_path, {"R_0_C_0.csv": content})
    np.testing.assert_array_equal(
        open_folder(tmp_path).read(1)[0].signal, [[1.5, -2, 3], [4, 0.5, 6]]
    )


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        (
            "".join(f"{(-1) ** row},{1.7e9 + row / 500}\n" for row in range(30)),
            "500 Hz, but 200 Hz is expected; correct --config.data.rate",
        ),
        (CLEAN + "\n7,8\n" + CLEAN, "2 values on line 4 but 3 on the others, so it is truncated"),
        (CLEAN + "7,x,9", "'x' on line 3"),
        ("1,500;2;3\n", "decimals or thousands; give --config.data.decimal"),
        (b"\x89PNG\0\0", "not a text file"),
    ],
)
def test_a_bad_table_is_named_with_its_fault(tmp_path, content, message):
    write(tmp_path, {"R_0_C_0.csv": content})
    with pytest.raises(InputError, match=f"R_0_C_0.csv .*{message}"):
        open_folder(tmp_path).read(1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"pattern": "R_{repetition}_C_0.csv"}, "give --config.data.label_column"),
        ({"pattern": "{repetiton}_{gesture}.csv"}, "did you mean 'repetition'"),
        ({"pattern": "{repetition}-{gesture}.txt"}, "No file in .* matches"),
        ({"rate": 0.0}, "--config.data.rate"),
    ],
)
def test_a_bad_pattern_or_rate(tmp_path, arguments, message):
    write(tmp_path, {"R_0_C_0.csv": CLEAN})
    with pytest.raises(InputError, match=message):
        open_folder(tmp_path, **arguments).read(1)


def test_3dc_skips_its_imu_files_zipped_or_not(tmp_path):
    row = ",".join("0123456789")
    name = "loose/Participant3/train/{}/3dc_EMG_gesture_2_10.txt"
    write(tmp_path, {name.format("EMG"): row, name.format("IMU"): "1,2"})
    archive = shutil.make_archive(tmp_path / "3dc", "zip", tmp_path / "loose")
    for path in (archive, tmp_path / "loose", tmp_path / "loose/Participant3"):
        (segment,) = open_recordings(Selection("3dc", str(path))).read(3)
        assert (segment.session, segment.repetition, segment.gesture) == ("train", 2, 10)


def test_ciil_ignores_the_stray_trial_and_other_datasets(tmp_path):
    row = ",".join("01234567")
    name = "CIILData/{}/subject0/{}/R_0_C_1.csv"
    sessions = ("training", "trial_0", "trial_1")
    write(tmp_path, {name.format("ElectrodeShift", session): row for session in sessions})
    write(tmp_path, {name.format("Other", "training"): "1,2"})
    subsets = DATASETS["ciil"].split(open_recordings(Selection("ciil", str(tmp_path))).read(0))
    assert [[s.session for s in subset] for subset in subsets] == [["training"], ["trial_1"]]


def test_a_known_dataset_checks_its_channels(tmp_path):
    write(tmp_path, {"subject0/training/R_0_C_0.csv": CLEAN})
    with pytest.raises(InputError, match="3 columns, but this dataset has 8"):
        open_recordings(Selection("ciil", str(tmp_path))).read(0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "sizes", "channels"), [("3dc", [44, 44], 10), ("ciil", [25, 40], 8)]
)
def test_real_recordings(real_recordings, name, sizes, channels):
    recordings = open_recordings(Selection(name, str(real_recordings)))
    segments = recordings.read(1)
    assert [len(subset) for subset in DATASETS[name].split(segments)] == sizes
    assert {s.signal.shape[1] for s in segments} == {channels}
    assert {s.gesture for s in segments} == set(recordings.gestures)


def test_other_fields_are_conditions_which_the_store_keeps(tmp_path):
    names = [f"{arm}/P{posture}_R_1_C_fist.csv" for arm in ("left", "right") for posture in (1, 2)]
    write(tmp_path, dict.fromkeys(names, CLEAN))
    for _ in ("parsed", "stored"):
        segments = open_folder(tmp_path, "{arm}/P{posture}_R_{repetition}_C_{gesture}.csv").read(1)
        assert [s.conditions for s in segments] == [
            {"arm": arm, "posture": posture} for arm in ("left", "right") for posture in (1, 2)
        ]


def test_repetitions_are_counted_within_each_condition(tmp_path):
    write(tmp_path, {f"P{p}_fist_{take}.csv": CLEAN for p in (1, 2) for take in "ab"})
    segments = open_folder(tmp_path, "P{posture}_{gesture}_*.csv").read(1)
    found = [(s.conditions["posture"], s.repetition) for s in segments]
    assert found == [(1, 1), (1, 2), (2, 1), (2, 2)]


@pytest.mark.parametrize(
    ("field", "advice"),
    [("repitition", "mean .repetition"), ("Subject", "mean .subject"), ("arm side", "plain name")],
)
def test_a_misspelt_field_is_no_condition(field, advice, tmp_path):
    write(tmp_path, {"1_fist.csv": CLEAN})
    with pytest.raises(InputError, match=advice):
        open_folder(tmp_path, f"{{{field}}}_{{gesture}}.csv")
