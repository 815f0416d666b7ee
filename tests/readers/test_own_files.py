import io
import json
import logging
import shutil
import zipfile

import h5py
import numpy as np
import pytest
import scipy.io

from capsjax import InputError
from capsjax.data import Layout, Reading, read_segments
from capsjax.readers import limits
from capsjax.readers.files import SourceFile
from capsjax.readers.signals import read_signal
from capsjax.readers.user_files import signal_files

RANDOM = np.random.default_rng(0)
EMG = RANDOM.normal(0, 2, (400, 4)).round(4)
NOISE = RANDOM.normal(size=400).round(4)
N = np.arange(400)
GESTURES = np.repeat([0, 1, 0, 2], 100)
WORDS = np.array(["rest", "fist", "open hand"])[GESTURES]
NAMES = "a,b,c,d\n"


def text(*columns, delimiter=","):
    """Each argument is one column, or a matrix of them."""
    rows = np.column_stack([np.asarray(column).astype(str) for column in columns])
    return "".join(delimiter.join(row) + "\n" for row in rows)


def write(path, content):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return SourceFile(path)


def saved(save, *arrays, **named):
    save(stream := io.BytesIO(), *arrays, **named)
    return stream.getvalue()


def mat73(**variables):
    with h5py.File(stream := io.BytesIO(), "w", userblock_size=512) as root:
        for name, value in variables.items():
            root[name] = np.atleast_2d(value).T
    return b"MATLAB 7.3 MAT-file".ljust(512) + stream.getvalue()[512:]


def german(table):
    return table.replace(",", ";").replace(".", ",")


CLEAN = text(EMG)
ISO = np.datetime64("2024-01-31T23:59:59.500") + N * np.timedelta64(5, "ms")
TEXTS = {
    "clean": CLEAN,
    "header": NAMES + CLEAN,
    "quoted header": '"a, left","b","c","d"\n' + CLEAN,
    "numbered header": "0,1,2,3\n" + CLEAN,
    "commented header": "# a,b,trigger,c,d\n" + text(EMG[:, :2], NOISE, EMG[:, 2:]),
    "titles": "Subject 3; left arm\nGain,1000\n2024\n\n" + NAMES + CLEAN,
    "a title in JSON": '{"gains": [1, 2]}\n' + NAMES + CLEAN,
    "a log of JSON objects": "".join(
        json.dumps(dict(zip("abcd", row, strict=True))) + "\n" for row in EMG
    ),
    "padded titles": "Subject,3,,\n,,,\n" + NAMES + CLEAN,
    "units": NAMES + "mV,mV,µV,mV\n" + CLEAN,
    "footer": CLEAN + "End of recording\n",
    "joined": NAMES + text(EMG[:200]) + NAMES + "# part 2\n" + text(EMG[200:]),
    "numbered names": "EMG 1 (mV)\tEMG 2 (mV)\tEMG 3 (mV)\tEMG 4 (mV)\n"
    + text(EMG, delimiter="\t"),
    "tabs": text(EMG, delimiter="\t"),
    "spaces": "  " + text(EMG, delimiter="   "),
    "decimal commas": german(NAMES + CLEAN),
    "decimal commas and spaces": german(CLEAN).replace(";", " "),
    "quoted decimal commas": '"' + german(CLEAN).replace(";", '","').replace("\n", '"\n"')[:-1],
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": (NAMES + CLEAN).encode("utf-16"),
    "bare utf-16-le": CLEAN.encode("utf-16-le"),
    "bare utf-16-be": CLEAN.encode("utf-16-be"),
    "latin-1": ("Fléchisseur (µV),b,c,d\n" + CLEAN).encode("latin-1"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "typeset minus": CLEAN.replace("-", "\u2212"),
    "typeset minus beside names": ("count,cue," + NAMES + text(N, WORDS, EMG)).replace(
        "-", "\u2212"
    ),
    "padded with NULs": CLEAN + "\0" * 4096,
    "a date and bars": text(["31 Jan"] * 400, EMG, delimiter=" | "),
    "commas and tabs": text(EMG, delimiter=",\t").replace("\n", "\t\n"),
    "empty rows": CLEAN.replace("\n", "\n\n,,,\n"),
    "trailing delimiters": (NAMES + CLEAN).replace("\n", ",\n"),
    "some trailing delimiters": CLEAN.replace("1\n", "1,\n"),
    "transposed": text(EMG.T),
    "transposed, named": "Title\n" + text(["index", *"abcd"], np.vstack([N, EMG.T])),
    "counter": text(N, EMG),
    "wrapping counter": text(EMG, N % 64),
    "milliseconds or a counter": "time," + NAMES + text(N, EMG),
    "pandas index": ",0,1,2,3\n" + text(N, EMG),
    "motion": "a,b,c,d,AccX,gyro_z,Trigger\n" + text(EMG, NOISE, NOISE, N * 0),
    "muscles": "Adductor magnus,Index flexor,T1,N2\n" + CLEAN,
    "prefixed names": "Trial EMG 1,Trial EMG 2,Trial EMG 3,Trial EMG 4\n" + CLEAN,
    "label": "a,b,c,d,Class\n" + text(EMG, GESTURES),
    "unnamed label": text(EMG, GESTURES),
    "words": text(WORDS, EMG),
    "sparse marks": "a,b,c,d,marker\n" + text(EMG, np.where(N == 7, "go", "")),
}
TIMED = {
    "seconds": text(N / 200, EMG),
    "last": text(EMG, N / 200),
    "named": "Time (ms)," + NAMES + text(N * 5, EMG),
    "units row": "x," + NAMES + "s,V,V,V,V\n" + text(N / 200, EMG),
    "spaced name": "Time (s) a b c d\n" + text(N / 200, EMG, delimiter=" "),
    "numbered header": "time,1,2,3,4\n" + text(N / 200, EMG),
    "epoch": text(1.7e9 + N / 200, EMG),
    "epoch ms": text(1_700_000_000_000 + N * 5, EMG),
    "iso": "when," + NAMES + text(ISO, EMG),
    "clock": text([stamp[11:] for stamp in ISO.astype(str)], EMG),
    "repeated": text((N + 3) // 8 * 0.04, EMG),
    "jittered": text((N + NOISE) / 200, EMG),
    "paused": text(N / 200 + 30 * (N > 150), EMG),
    "restarting": text(N % 150 / 200, EMG),
    "german": german("Zeit," + NAMES + text(N / 200, EMG)),
}
ARRAYS = {
    "plain.npy": saved(np.save, EMG),
    "transposed.npy": saved(np.save, EMG.T),
    "batch of one.npy": saved(np.save, EMG[None]),
    "counter.npy": saved(np.save, np.column_stack([N, EMG])),
    "records.npy": saved(np.save, np.rec.fromarrays([*EMG.T, WORDS], names="a,b,c,d,label")),
    "several.npz": saved(np.savez_compressed, acc=EMG * 2, emg=EMG, meta=np.array([{}])),
    "vectors.npz": saved(np.savez, **dict(zip("abcd", EMG.T, strict=True)), label=GESTURES),
    "video.npz": saved(np.savez, emg=EMG, frames=np.zeros((400, 8, 8))),
    "v5.mat": saved(scipy.io.savemat, {"data": EMG.T, "who": "Ann"}, do_compression=True),
    "v73.mat": mat73(data=EMG),
}
TIMED_ARRAYS = {
    "fs.npz": saved(np.savez, x=EMG, fs=200),
    "time.npz": saved(np.savez, x=EMG, t=N / 200),
    "struct.mat": saved(scipy.io.savemat, {"trial": {"emg": EMG, "SamplingRate": 200}}),
    "v73.mat": mat73(emg=EMG.T, Fs=200),
}


@pytest.mark.parametrize(
    ("name", "content", "rate"),
    [
        pytest.param(name + suffix, content, rate, id=f"{name} at {rate}")
        for forms, suffix, rate in (
            (TEXTS, ".csv", 0),
            (TIMED, ".csv", 200),
            (ARRAYS, "", 0),
            (TIMED_ARRAYS, "", 200),
        )
        for name, content in forms.items()
    ],
)
def test_every_form_gives_the_clean_result(tmp_path, name, content, rate):
    for channels in (None, 4):
        signal = read_signal(write(tmp_path / name, content), Reading(), channels)
        np.testing.assert_array_equal(signal.samples, EMG.astype(np.float32), strict=True)
        assert signal.rate == rate


@pytest.mark.parametrize("row", ["1.234,5;-6,25", '"1,234.5",-6.25', "1 234,5;-6,25"])
def test_thousands_marks(tmp_path, row):
    signal = read_signal(write(tmp_path / "a.csv", row), Reading())
    assert signal.samples.tolist() == [[1234.5, -6.25]]


def test_rounded_stamps_give_the_round_rate(tmp_path):
    file = write(tmp_path / "a.csv", text((N / 2048).round(5), EMG))
    assert read_signal(file, Reading()).rate == 2048


@pytest.mark.parametrize("dead", ["", "NaN", "#DIV/0!", "0", "127"])
@pytest.mark.parametrize("position", range(4))
def test_a_dead_electrode_is_kept(tmp_path, dead, position):
    cells, expected = EMG.astype(str), EMG.astype(np.float32)
    cells[:, position], expected[:, position] = dead, float(dead) if dead.isdigit() else np.nan
    cells[0, position - 1], expected[0, position - 1] = "", np.nan
    signal = read_signal(write(tmp_path / "a.csv", text(cells)), Reading(), 4)
    np.testing.assert_array_equal(signal.samples, expected)


@pytest.mark.parametrize(
    ("name", "content", "message", "options", "expected"),
    [
        ("a.csv", "1,500;2\n", "--decimal", {"decimal": ","}, [[1.5, 2]]),
        ("a.csv", "1,500;2\n", "--decimal", {"decimal": "."}, [[1500, 2]]),
        ("a.npy", saved(np.save, np.ones((40, 64))), "--channels-in", {"channels_in": "rows"}, 1),
        ("a.npz", saved(np.savez, p=EMG, q=-EMG), "--variable", {"variable": "q"}, -EMG),
        ("a.csv", "ch1,ch2,x,y\n" + CLEAN, "--columns", {"columns": ("1-3", "Y")}, EMG),
    ],
    ids=lambda value: value if isinstance(value, str) and value.startswith("--") else "",
)
def test_a_doubt_names_the_option_that_settles_it(
    tmp_path, name, content, message, options, expected
):
    file = write(tmp_path / name, content)
    with pytest.raises(InputError, match=message):
        read_signal(file, Reading())
    np.testing.assert_array_equal(
        read_signal(file, Reading(**options)).samples, np.float32(expected)
    )


DATE = np.array([2011, 5, 3, 12, 0, 0])
SESSION = {"date": DATE, "fs": 200, "data": np.ones((400, 4, 3))}
CELLS = np.array([EMG, EMG[:9]], object)
REFUSED = {
    r"s.data \(400x4x3\), s.date \(6\).* largest array, s.data, cannot be read": (
        "a.mat",
        saved(scipy.io.savemat, {"s": SESSION}),
        {},
        None,
    ),
    "trials, cannot be read, since it is made of cells": (
        "a.mat",
        saved(scipy.io.savemat, {"trials": CELLS, "when": DATE}),
        {},
        None,
    ),
    "runs, cannot be read": (
        "a.mat",
        saved(scipy.io.savemat, {"runs": [{"x": EMG}] * 2, "when": DATE}),
        {},
        None,
    ),
    "x, cannot be read, since it is made of Python": (
        "a.npz",
        saved(np.savez, x=CELLS, when=DATE),
        {},
        None,
    ),
    r"a \(400\), gains \(3x3\); name the EMG": (
        "a.npz",
        saved(np.savez, a=NOISE, gains=np.eye(3)),
        {},
        None,
    ),
    "a.json is JSON": ("a.json", json.dumps({"rate": 200, "emg": EMG.tolist()}), {}, None),
    "b.json is JSON": ("b.json", json.dumps(EMG.tolist(), indent=1), {}, None),
    "c.txt is JSON": ("c.txt", '{"t": 1, "emg": [1, 2]}\n' * 30, {}, None),
    "has 4 channels where 8 are expected": ("a.csv", CLEAN, {}, 8),
    "has 4 channels where 5 are expected": ("a.csv", TIMED["seconds"], {}, 5),
    "at 200 Hz, but 1000 Hz is expected": ("a.csv", TIMED["seconds"], {"rate": 1000}, None),
    "column 1 is a time,": ("a.csv", TIMED["seconds"], {"columns": (1, 2)}, None),
    "no column 'e'": ("a.csv", NAMES + CLEAN, {"columns": ("e",)}, None),
    "'oops' on line 1,": ("a.csv", "1,oops,3,4\n" + CLEAN, {}, None),
    "2 values on line 401": ("a.csv", CLEAN + "1,2\n" + CLEAN, {}, None),
    "no rows of numbers": ("a.csv", NAMES, {}, None),
    "never unpickled": ("a.npy", saved(np.save, np.array([{}, {}])), {}, None),
    r"shape \(2, 3, 4\)": ("a.npy", saved(np.save, np.ones((2, 3, 4))), {}, None),
    "npy is truncated": ("a.npy", ARRAYS["plain.npy"][:-9], {}, None),
    "npz is truncated": ("a.npz", ARRAYS["several.npz"][:-9], {}, None),
    "mat is truncated;": ("a.mat", ARRAYS["v5.mat"][:-9], {}, None),
    "mat is truncated or": ("a.mat", ARRAYS["v73.mat"][:-900], {}, None),
    "1030 channels, over": ("a.csv", text(np.ones((2, 1030))), {"channels_in": "columns"}, None),
}


@pytest.mark.parametrize("message", REFUSED)
def test_bad_input_is_refused_with_its_cause(tmp_path, message):
    name, content, options, channels = REFUSED[message]
    with pytest.raises(InputError, match=message):
        read_signal(write(tmp_path / name, content), Reading(**options), channels)


def test_cells_of_mat_73_are_not_passed_over(tmp_path):
    with h5py.File(path := tmp_path / "a.mat", "w") as root:
        root["#refs#/a"], root["when"] = EMG, DATE
        root["trials"] = np.array([root["#refs#/a"].ref], h5py.ref_dtype)
    with pytest.raises(InputError, match="trials, cannot be read"):
        read_signal(SourceFile(path), Reading())


def test_columns_may_end_early_but_not_go_on_again(tmp_path):
    top, rest = text(EMG[:100], NOISE[:100], NOISE[:100]), text(EMG[100:])
    signal = read_signal(write(tmp_path / "a.csv", top + rest), Reading(), 4)
    np.testing.assert_array_equal(signal.samples, np.float32(EMG))
    with pytest.raises(InputError, match="4 values on line 101"):
        read_signal(write(tmp_path / "a.csv", top + "1,2,3,4\n" + top + rest), Reading(), 4)


@pytest.mark.parametrize("junk", ["1,2,3,41,2,3,4\n", "1,2\n", "1,2-3,4,5\n", "Reconnected\n"])
def test_a_long_table_may_have_a_few_garbled_lines(tmp_path, junk):
    signal = read_signal(write(tmp_path / "a.csv", junk.join([CLEAN] * 3)), Reading())
    np.testing.assert_array_equal(signal.samples, np.float32([*EMG, *EMG, *EMG]))
    assert signal.warnings == ("2 garbled line(s) are skipped, the first at line 401",)
    for content in (CLEAN + 6 * junk + 2 * CLEAN, junk.join([text(EMG[:50])] * 24)):
        with pytest.raises(InputError, match=r"on line (401|51)\b"):
            read_signal(write(tmp_path / "a.csv", content), Reading())


def test_a_rare_marker_or_note_is_no_garbled_line(tmp_path):
    marked = text(EMG, np.where(N == 7, "go", "0")).replace("go\n", "go,well\n")
    content = "a,b,c,d,marker,note\n" + "1,2\n".join([marked] * 3)
    assert len(read_signal(write(tmp_path / "a.csv", content), Reading()).samples) == 1200


@pytest.mark.parametrize(("shape", "message"), [((10**9, 8), "GiB"), ((9000, 2000), "2000 chan")])
def test_an_array_is_refused_from_its_header_alone(tmp_path, shape, message):
    header = {"descr": "<f4", "fortran_order": False, "shape": shape}
    file = write(tmp_path / "a.npy", saved(np.lib.format.write_array_header_1_0, header))
    with pytest.raises(InputError, match=f"{message}.* over the limit"):
        read_signal(file, Reading())


def test_compressed_files_are_measured_before_they_are_inflated(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MAX_BYTES", 10_000)
    zeros = np.zeros((5000, 4))
    with zipfile.ZipFile(tmp_path / "a.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("a.csv", text(zeros))
    np.savez_compressed(tmp_path / "a.npz", zeros)
    scipy.io.savemat(tmp_path / "a.mat", {"trial": {"emg": zeros}}, do_compression=True)
    files = signal_files(tmp_path)
    assert len(files) == 3
    for file in files:
        with pytest.raises(InputError, match="over the limit"):
            read_signal(file, Reading())


def labels(segments):
    return [(s.gesture, s.repetition) for s in segments]


@pytest.mark.parametrize(
    ("name", "content", "options", "gestures"),
    [
        ("a.csv", "a,b,c,d,label\n" + text(EMG, GESTURES * 1.0), {}, (0, 1, 2)),
        ("a.csv", text(GESTURES, EMG), {"label_column": 1}, (0, 1, 2)),
        ("a.csv", text(EMG, WORDS), {}, ("rest", "fist", "open hand")),
        ("a.npz", saved(np.savez, X=EMG, y=WORDS), {}, ("rest", "fist", "open hand")),
        ("a.mat", mat73(emg=EMG, cue=GESTURES), {"label_column": "cue"}, (0, 1, 2)),
    ],
    ids=["named", "numbered", "words", "npz", "mat"],
)
def test_a_long_recording_is_cut_at_its_labels(tmp_path, name, content, options, gestures):
    write(tmp_path / name, content)
    segments = read_segments(tmp_path / name, Reading(rate=200, **options))
    rest, fist, opened = gestures
    assert labels(segments) == [(rest, 1), (fist, 1), (rest, 2), (opened, 1)]
    np.testing.assert_array_equal(np.vstack([s.signal for s in segments]), np.float32(EMG))
    assert {(s.rate, s.layout) for s in segments} == {(200, Layout.ring(4))}


def test_a_repetition_column_also_cuts_and_empty_labels_are_left_out(tmp_path):
    columns = text(EMG, np.where(N < 300, "fist", ""), 5 + N // 150)
    write(tmp_path / "a.csv", "a,b,c,d,gesture,rep\n" + columns)
    segments = read_segments(tmp_path, Reading(rate=200))
    assert labels(segments) == [("fist", 5), ("fist", 6)]


def test_repetitions_are_counted_across_files_and_notes_are_logged_once(tmp_path, caplog):
    for name in ("a.csv", "b.csv"):
        write(tmp_path / name, "time,a,b,c,d,label\n" + text(N / 200, EMG, GESTURES))
    write(tmp_path / "README.txt", "Two recordings")
    with caplog.at_level(logging.INFO):
        segments = read_segments(tmp_path, Reading())
    assert labels(segments)[4:] == [(0, 3), (1, 2), (0, 4), (2, 2)]
    assert segments[0].rate == 200
    assert caplog.text.count("column 1 (time) is not an electrode") == 1


def test_a_pattern_labels_files_loose_or_zipped(tmp_path):
    write(tmp_path / "loose/S1/fist_10.csv", TIMED["named"])
    write(tmp_path / "loose/S1/fist_2.npy", ARRAYS["transposed.npy"])
    shutil.make_archive(tmp_path / "all", "zip", tmp_path / "loose")
    for path in (tmp_path / "loose", tmp_path / "all.zip"):
        segments = read_segments(path, Reading(pattern="S{subject}/{gesture}_{repetition}.*"))
        assert labels(segments) == [("fist", 2), ("fist", 10)]
        assert {(s.subject, s.session, s.rate) for s in segments} == {(1, "", 200)}


PATTERN = {"pattern": "{gesture}_{repetition}.csv"}
BAD_FOLDERS = {
    "give --rate": ([CLEAN], PATTERN),
    "has 3 channels but .* has 4": ([CLEAN, text(EMG[:, :3])], PATTERN),
    "200 Hz but .* 100 Hz": ([TIMED["seconds"], text(N / 100, EMG)], PATTERN),
    "check --pattern": ([CLEAN], {"pattern": "{gesture}.txt"}),
    "'oops' on line 8,": ([TIMED["named"].replace("\n30,", "\noops,")], PATTERN),
    "changes from row to row": ([text((100 * EMG).round())], {"label_column": 2}),
    "'rest' and 'Rest'": ([text(EMG, WORDS), text(EMG, np.char.title(WORDS))], {}),
    "holds no recordings": ([], {}),
}


@pytest.mark.parametrize("message", BAD_FOLDERS)
def test_a_bad_folder_names_the_option(tmp_path, message):
    contents, options = BAD_FOLDERS[message]
    for number, content in enumerate(contents):
        write(tmp_path / f"0_{number}.csv", content)
    with pytest.raises(InputError, match=message):
        read_segments(tmp_path, Reading(**options))
