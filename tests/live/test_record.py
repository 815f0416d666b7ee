"""Guided recording, from a simulated wearer who takes time to react."""

import io
import json
import types

import numpy as np
import pytest

from capsjax import decoder as api
from capsjax.cli import main
from capsjax.data import Layout, Reading, read_segments
from capsjax.live import guide
from capsjax.live.source import Chunk, Source
from tests.helpers.armband import MUSCLES, RATE, accuracy, record


class Wearer(Source):
    """Goes on with the last gesture for 0.6 s after each prompt."""

    rate, layout = RATE, Layout(8, names=tuple("ABCDEFGH"), units=("mV",) * 8)

    def __init__(self, gains=1, trouble=lambda chunks: False):
        self.gains, self.trouble, self.plan, self.prompts = gains, trouble, ["rest"], []

    def prompt(self, gesture, repetition):
        self.prompts.append(gesture)
        self.plan = [self.plan[0]] * 6 + [gesture]

    def __iter__(self):
        for count in range(10**4):
            gesture = self.plan.pop(0) if self.plan[1:] else self.plan[0]
            yield Chunk(
                np.float32(self.gains * record(gesture, count, 0.1)), None, self.trouble(count)
            )


@pytest.fixture
def run(tmp_path, monkeypatch):
    def run(wearer, gestures="rest,fist,open,point"):
        monkeypatch.setattr("capsjax.commands.live.open_source", lambda *_: wearer)
        return main(["record", f"--gestures={gestures}", "--repetitions=2", f"--out={tmp_path}/r"])

    return run


def test_fit_needs_no_options_and_no_reaction_time_is_labelled(run, tmp_path):
    assert run(Wearer()) == 0
    segments = read_segments(tmp_path / "r", Reading())
    assert {(s.gesture, s.repetition) for s in segments} == {
        (g, r) for g in MUSCLES for r in (1, 2)
    }
    assert {(s.signal.shape, s.rate) for s in segments} == {((600, 8), RATE)}
    assert all(s.signal[:20].std() > 1.5 for s in segments if s.gesture != "rest")
    assert main(["fit", f"{tmp_path}/r", "--model=lda_cov", f"--out={tmp_path}/d"]) == 0
    decoder = api.load(tmp_path / "d")
    assert accuracy(decoder) > 0.97 and decoder.layout.names[0] == "A (mV)"


def test_an_interrupt_loses_nothing_and_the_same_command_goes_on(run, tmp_path):
    def interrupt(chunks):
        if chunks == 200:
            raise KeyboardInterrupt
        return False

    assert run(Wearer(trouble=interrupt)) == 130
    before = {path.name: path.read_bytes() for path in tmp_path.glob("r/*.csv")}
    assert sorted(before) == ["fist_1.csv", "rest_1.csv"]
    assert run(wearer := Wearer()) == 0
    assert wearer.prompts.count("fist") == 1 and len(list(tmp_path.glob("r/*.csv"))) == 8
    assert all((tmp_path / "r" / name).read_bytes() == was for name, was in before.items())


def test_a_repetition_with_a_gap_is_asked_for_again(run):
    assert run(wearer := Wearer(trouble=lambda chunks: chunks == 75), "fist,open") == 0
    assert [gesture for gesture in wearer.prompts if gesture != "rest"][:3] == [
        "fist",
        "fist",
        "open",
    ]


def test_bad_electrodes_are_named_before_the_first_prompt(run, capsys):
    def stop(chunks):
        if chunks == 21:
            raise KeyboardInterrupt

    run(Wearer(np.array([1, 0, 1, 1, 20, 1, 1, 1]), stop))
    said = capsys.readouterr()
    assert "Channel 2 (B) is flat" in said.err and "Channel 5 (E) is noisy" in said.err
    assert "NOW" not in said.out


class Loose(Wearer):
    """Has `spoil` applied to the chunks within a range."""

    def __init__(self, spoil, chunks):
        super().__init__()
        self.spoil, self.chunks = spoil, chunks

    def __iter__(self):
        for count, chunk in enumerate(super().__iter__()):
            yield Chunk(np.float32(self.spoil(chunk.samples))) if count in self.chunks else chunk


THIRD = np.arange(8) == 2
SPOILT = {
    "flat": lambda samples: np.where(THIRD, 3, samples),
    "NaN": lambda samples: np.where(THIRD, np.nan, samples),
    "saturated": lambda samples: np.where(THIRD, 99 * np.sign(samples), samples),
    "noisy": lambda samples: np.where(THIRD, 50 * samples, samples),
}


@pytest.mark.parametrize("fault", SPOILT)
def test_a_take_with_a_bad_channel_is_asked_for_again(run, fault, tmp_path, capsys):
    assert run(wearer := Loose(SPOILT[fault], range(30, 90)), "fist") == 0
    assert wearer.prompts.count("fist") == 3
    assert f"Channel 3 (C) is {fault}" in capsys.readouterr().err
    assert all(1 < s.signal[:, 2].std() < 5 for s in read_segments(tmp_path / "r", Reading()))


@pytest.mark.parametrize(("start", "prompts"), [(0, 2), (30, 4)])
def test_a_channel_that_stays_bad_does_not_hold_up_the_recording(run, start, prompts):
    assert run(wearer := Loose(SPOILT["flat"], range(start, 10**4)), "fist") == 0
    assert wearer.prompts.count("fist") == prompts


def test_nothing_is_saved_from_a_device_that_has_frozen(run, tmp_path):
    assert run(Loose(np.ones_like, range(30, 10**4)), "fist") == 2
    assert not list(tmp_path.glob("r/*.csv"))


def test_one_loud_muscle_is_no_fault():
    rest, take = record("rest", 0, 3), np.where(THIRD, 40, 1) * record("rest", 1, 3)
    assert guide.faults_in_take(rest, take, RATE) == {}


def test_a_second_record_on_one_folder_is_refused(run, capsys):
    statuses = []

    def start_another(chunks):
        statuses.extend([run(Wearer(), "open")] if chunks in (0, 100) else [])

    assert run(Wearer(trouble=start_another), "fist") == 0 and statuses == [2, 2]
    assert capsys.readouterr().err.count("Another record is using") == 2
    assert run(Wearer(), "open") == 0


@pytest.fixture
def piped(tmp_path, monkeypatch):
    """Records the given rows from stdin, and returns the status."""

    def piped(header, rows, *flags):
        text = header + "".join(",".join(map(str, row)) + "\n" for row in rows)
        monkeypatch.setattr("sys.stdin", types.SimpleNamespace(buffer=io.BytesIO(text.encode())))
        pace = ("--rate=200", "--rest-s=0.1", "--reaction-s=0.1", "--hold-s=1", "--repetitions=1")
        return main(["record", "--gestures=fist", f"--out={tmp_path}", *pace, *flags])

    return piped


ROWS, HELD = record("rest", 0, 4)[:, :7], slice(440, 640)
WITH_MOTION = "emg1,emg2,emg3,emg4,AccX,AccY,AccZ"


def test_only_electrodes_are_saved(piped, tmp_path, capsys):
    assert piped(f"time_ms,{WITH_MOTION}\n", np.c_[5 * np.arange(800), ROWS]) == 0
    (take,) = read_segments(tmp_path, Reading())
    np.testing.assert_array_equal(take.signal, ROWS[HELD, :4])
    assert take.layout.names == ("emg1", "emg2", "emg3", "emg4")
    assert "column 1 (time_ms), column 6 (AccX)" in capsys.readouterr().err


@pytest.mark.parametrize("header", ["a ({0}),b ({0})\n", "a,b\n{0},{0}\n"])
def test_a_folder_keeps_its_first_unit(piped, header, tmp_path):
    assert piped(header.format("µV"), ROWS[:, :2]) == 0
    assert piped(header.format("mV"), ROWS[:, :2] / 1000, "--repetitions=2") == 0
    for take in ("fist_1.csv", "fist_2.csv"):
        lines = (tmp_path / take).read_text("utf-8").splitlines()
        assert lines[1].startswith("a (µV),b (µV)")
        np.testing.assert_allclose(
            np.loadtxt(lines[2:], "f", "#", ",", usecols=0), ROWS[HELD, 0], 1e-5
        )


def released_folder(folder, names, channels, **changes):
    """As release 9049e50 left it, which took every column of lines and kept no units."""
    device = {"format_version": 1, "rate": 200.0, "channels": channels, "names": names, "units": []}
    (folder / "recording.json").write_text(json.dumps(device | changes))


@pytest.mark.parametrize("names", [["n", *WITH_MOTION.split(",")], []])
def test_a_released_folder_goes_on_with_every_column(piped, names, tmp_path):
    released_folder(tmp_path, names, 8)
    rows = np.c_[np.arange(800), ROWS]
    assert piped(",".join(names) + "\n", rows) == 0
    saved = np.loadtxt(tmp_path / "fist_1.csv", delimiter=",", skiprows=2, usecols=range(8))
    np.testing.assert_allclose(saved, rows[HELD], 1e-6)


def test_a_released_folder_with_a_slower_sensor_is_still_read_whole(piped, tmp_path, caplog):
    released_folder(tmp_path, WITH_MOTION.split(","), 7)
    assert piped(f"{WITH_MOTION}\n", np.c_[ROWS[:, :4], ROWS[::5, 4:].repeat(5, axis=0)]) == 0
    assert read_segments(tmp_path, Reading())[0].layout.channels == 7
    assert "column(s) 5-7 may be of a lower rate" in caplog.text


def test_record_asks_about_columns_that_a_file_would_be_asked_about(piped, capsys):
    assert piped("a,b,c,d,x,y,z\n", ROWS) == 2 and "--columns 1-4" in capsys.readouterr().err
    assert piped("a,b,c,d,x,y,z\n", ROWS, "--columns=1-7") == 0


def test_a_released_folders_unit_is_in_its_names_or_else_in_doubt(piped, tmp_path, capsys):
    released_folder(tmp_path, ["a (uV)", "b (uV)"], 2)
    assert piped("a (mV),b (mV)\n", ROWS[:, :2] / 1000) == 0
    np.testing.assert_allclose(read_segments(tmp_path, Reading())[0].signal, ROWS[HELD, :2], 1e-5)
    released_folder(tmp_path, ["a", "b"], 2)
    assert piped("a,b\nmV,mV\n", ROWS[:, :2], "--repetitions=2") == 0
    assert capsys.readouterr().err.count("states no unit") == 1


@pytest.mark.parametrize("name", ["मुट्ठी", "กำมือ", "café", "con", "license"])
def test_a_name_in_any_script_is_read_back(piped, name, tmp_path):
    assert piped("", ROWS, f"--gestures={name.replace('é', 'e' + chr(0x301))}") == 0
    assert [take.gesture for take in read_segments(tmp_path, Reading())] == [name]
    assert (tmp_path / f"{name}_1.csv").exists()  # Windows reserves `con`, but not `con_1`


@pytest.mark.parametrize(
    "flags",
    [
        "--repetitions=2000000000",
        "--repetitions=0",
        "--hold-s=1e-9",
        "--hold-s=1e308",
        "--rest-s=1e308",
        "--rate=1e308",
        "--rate=0.001",
        "--columns=1-60000",
        "--from=replay:simulated --rate=1e12",
        "--from=replay:simulated --rate=1",
    ],
)
def test_an_absurd_number_gets_one_sentence(piped, flags, tmp_path, capsys):
    assert piped("", ROWS, *flags.split()) == 2 and not list(tmp_path.glob("[!.]*"))
    assert capsys.readouterr().err.count("\n") == 1


@pytest.mark.parametrize("changes", [{"channels": 10**9}, {"channels": 1e999}, {"rate": -1}])
def test_an_absurd_folder_is_called_damaged(piped, changes, tmp_path, capsys):
    released_folder(tmp_path, [], **{"channels": 7} | changes)
    assert piped("", ROWS) == 2 and "is damaged" in capsys.readouterr().err


def test_too_many_channels_are_refused(piped, capsys):
    assert piped("", np.tile(ROWS[:12].round().astype(int), 300)) == 2
    assert "over the limit" in capsys.readouterr().err


def test_the_meter_rises_with_each_channels_level():
    bars = guide.meter(np.tile([[1.0], [-1.0]], (10, 1)) * np.array([[1, 4, 1e6]]), 1.0)
    assert [guide._BARS.index(bar) for bar in bars] == [0, 2, 7]


@pytest.mark.parametrize(
    "gestures", ["../up,a", "=cmd,a", "none,a", "Fist,fist", "a,,b", "a:b", "\u0301a"]
)
def test_a_name_that_would_not_be_read_back_is_refused(run, tmp_path, gestures):
    assert run(Wearer(), gestures) == 2 and not (tmp_path / "r").exists()


def test_someone_elses_folder_is_left_alone(run, tmp_path):
    (tmp_path / "r").mkdir()
    (tmp_path / "r/fist_1.csv").write_text("mine")
    assert run(Wearer()) == 2 and len(list(tmp_path.glob("r/*"))) == 1
