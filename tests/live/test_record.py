"""Guided recording, from a simulated wearer who takes time to react."""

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


def test_the_meter_rises_with_each_channels_level():
    bars = guide.meter(np.tile([[1.0], [-1.0]], (10, 1)) * np.array([[1, 4, 1e6]]), 1.0)
    assert [guide._BARS.index(bar) for bar in bars] == [0, 2, 7]


@pytest.mark.parametrize("gestures", ["../up,a", "=cmd,a", "none,a", "Fist,fist", "a,,b"])
def test_a_name_that_would_not_be_read_back_is_refused(run, tmp_path, gestures):
    assert run(Wearer(), gestures) == 2 and not (tmp_path / "r").exists()


def test_someone_elses_folder_is_left_alone(run, tmp_path):
    (tmp_path / "r").mkdir()
    (tmp_path / "r/fist_1.csv").write_text("mine")
    assert run(Wearer()) == 2 and len(list(tmp_path.glob("r/*"))) == 1
