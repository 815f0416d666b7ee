import shutil
import zipfile

import numpy as np
import pytest
import scipy.io

from capsjax import InputError
from capsjax.data import Selection, open_recordings


def write(path, labels=(1, 2), channels=12, without=(), seed=0, **replaced):
    """Each label twice: 5 rows of rest, then 20 of movement. Returns the signal."""
    stimulus = np.concatenate([[0] * 5 + [label] * 20 for label in labels for _ in (1, 2)])
    repetition = np.tile(np.repeat([1, 2], 25), len(labels))  # non-zero at rest too
    emg = np.random.default_rng(seed).normal(0, 3e-5, (len(stimulus), channels)).astype(np.float32)
    columns = {
        "stimulus": np.roll(stimulus, -2),
        "repetition": repetition,
        "restimulus": stimulus,
        "rerepetition": repetition,
    }
    variables = {"emg": emg, "acc": np.ones((len(emg), 36)), "subject": 11, "exercise": 3}
    variables |= {name: column.astype(np.int8)[:, None] for name, column in columns.items()}
    path.parent.mkdir(parents=True, exist_ok=True)
    scipy.io.savemat(path, {k: v for k, v in (variables | replaced).items() if k not in without})
    return emg


def read(path, name="db2", subject=1, **selection):
    return open_recordings(Selection(name, str(path), **selection)).read(subject)


def test_segments_follow_restimulus_and_the_files_name(tmp_path):
    emg = write(tmp_path / "deep/er/S2_E1_A1.mat")
    segments = read(tmp_path, subject=2)
    assert [(s.gesture, s.repetition) for s in segments] == [(1, 1), (1, 2), (2, 1), (2, 2)]
    assert {(s.subject, s.rate, s.layout.channels) for s in segments} == {(2, 2000, 12)}
    for position, segment in enumerate(segments):
        np.testing.assert_array_equal(segment.signal, emg[25 * position + 5 :][:20])


@pytest.mark.parametrize(
    ("name", "channels", "exercise", "labels", "gestures"),
    [
        ("db2", 12, 2, (18, 40), {18, 40}),
        ("db3", 12, 3, (41, 49), {41, 49}),
        ("db4", 12, 2, (1, 17), {13, 29}),
        ("db5", 16, 3, (1, 23), {30, 52}),
        ("db7", 12, 2, (1, 23), {18, 40}),
        ("db7", 12, 2, (18, 40), {18, 40}),
    ],
)
def test_gestures_number_on_across_exercises(tmp_path, name, channels, exercise, labels, gestures):
    write(tmp_path / f"S1_E{exercise}_A1.mat", labels, channels)
    assert {s.gesture for s in read(tmp_path, name, exercises=(exercise,))} == gestures


def test_the_papers_exercise_is_taken_or_else_another_with_a_word(tmp_path, caplog):
    write(tmp_path / "S1_E1_A1.mat", channels=16)
    assert read(tmp_path, "db5")[0].gesture == 1
    assert "paper used exercise E2 (B)" in caplog.text and "using E1 (A)" in caplog.text
    caplog.clear()
    write(tmp_path / "S1_E2_A1.mat", channels=16)
    assert {s.gesture for s in read(tmp_path, "db5")} == {13, 14}
    assert "paper" not in caplog.text
    assert {s.gesture for s in read(tmp_path, "db5", exercises=(1, 2))} == {1, 2, 13, 14}


def test_labels_a_row_short(tmp_path):
    write(tmp_path / "S1_E1_A1.mat", emg=np.ones((101, 12)))
    assert [len(s.signal) for s in read(tmp_path)] == [20] * 4


def test_an_old_release_without_restimulus(tmp_path, caplog):
    emg = write(tmp_path / "S1_E3_A1.mat", (41, 42), without=("restimulus", "rerepetition"))
    np.testing.assert_array_equal(read(tmp_path)[0].signal, emg[3:23])
    assert "no 'restimulus'" in caplog.text


def test_zips_are_read_in_place_past_macos_clutter_and_copies(tmp_path):
    emg = write(tmp_path / "s1/S1_E1_A1.mat")
    with zipfile.ZipFile(tmp_path / "DB2_s1.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.write(tmp_path / "s1/S1_E1_A1.mat", "DB2_s1/S1_E1_A1.mat")
        archive.writestr("__MACOSX/DB2_s1/S1_E1_A1.mat", "a resource fork")
    for path in (tmp_path / "DB2_s1.zip", tmp_path):
        segments = read(path, cache=str(tmp_path / f".cache{path.name}"))
        assert len(segments) == 4
        np.testing.assert_array_equal(segments[0].signal, emg[5:25])


def test_a_subject_without_the_exercise_is_left_out_unless_asked_for(tmp_path, caplog):
    write(tmp_path / "S1_E1_A1.mat")
    write(tmp_path / "S2_E2_A1.mat", (18, 19))
    assert open_recordings(Selection("db2", str(tmp_path))).subjects == (1,)
    assert "subject 2 is left out" in caplog.text
    with pytest.raises(InputError, match=r"S2_E1_A1\.mat is missing"):
        read(tmp_path, subjects=(1, 2))


@pytest.mark.parametrize("kept", [0, 0.001, 0.1, 0.5, 0.995])
def test_a_file_cut_anywhere_is_called_truncated(tmp_path, kept):
    path = tmp_path / "S1_E1_A1.mat"
    write(path)
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    with pytest.raises(InputError, match=r"S1_E1_A1\.mat is.* truncated"):
        read(tmp_path)


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ({"channels": 16}, "has 16 channels, but DB2 has 12"),
        ({"labels": (1, 23)}, "has labels 1 to 23, but DB2's E1 has 1 to 17"),
        ({"labels": (0,)}, "rest throughout"),
        ({"without": ("emg",)}, "no numeric 'emg'"),
        ({"emg": "words"}, "no numeric 'emg'"),
        ({"emg": np.ones((9000, 12))}, "9000 rows of signal, 100 of labels"),
    ],
)
def test_a_wrong_file_is_refused(tmp_path, fault, message):
    write(tmp_path / "S1_E1_A1.mat", **fault)
    with pytest.raises(InputError, match=message):
        read(tmp_path)


def test_two_different_files_of_one_name_are_refused(tmp_path):
    write(tmp_path / "db2/S1_E1_A1.mat")
    write(tmp_path / "db3/S1_E1_A1.mat", seed=1)
    with pytest.raises(InputError, match="name the same recording but differ"):
        read(tmp_path)


def test_a_truncated_zip_is_named(tmp_path):
    write(tmp_path / "loose/S1_E1_A1.mat")
    archive = tmp_path / "s1.zip"
    shutil.make_archive(tmp_path / "s1", "zip", tmp_path / "loose")
    archive.write_bytes(archive.read_bytes()[:-100])
    with pytest.raises(InputError, match=r"s1\.zip is truncated"):
        read(archive)


@pytest.mark.slow
def test_real_db5(real_recordings):
    segments = read(real_recordings, "db5", subject=3, exercises=(1,))
    assert [(s.gesture, s.repetition) for s in segments] == [
        (gesture, repetition) for gesture in range(1, 13) for repetition in range(1, 7)
    ]
    raw = scipy.io.loadmat(next(real_recordings.rglob("S3_E1_A1.mat")))
    moving = raw["emg"][raw["restimulus"][:, 0] > 0]
    np.testing.assert_array_equal(np.concatenate([s.signal for s in segments]), moving)


def test_the_old_release_of_db2s_third_exercise_is_named(tmp_path):
    old = {"labels": (1, 2, 4, 6, 8, 9, 16, 32, 40), "without": ("restimulus", "rerepetition")}
    write(tmp_path / "S1_E3_A1.mat", **old)
    with pytest.raises(InputError, match=r"old release of DB2.*download it again"):
        read(tmp_path, exercises=(3,))
