"""A decoder for sensors that give envelopes, in which each grip is a steady pattern of levels."""

import itertools
import json
import zipfile
from pathlib import Path

import numpy as np
import onnxruntime
import pytest
from scipy.ndimage import gaussian_filter1d

from capsjax import decoder
from capsjax.cli import main
from capsjax.config import load_config
from capsjax.data import Selection, open_recordings
from capsjax.signal.envelopes import holds_envelopes
from capsjax.studies import load_subjects, load_windows, model_spec
from tests.helpers.armband import MUSCLES, RATE, envelope, record

GRIPS = {"rest": (0.1, 0.1, 0.1), "power": (1.0, 0.8, 0.2), "pinch": (0.3, 0.9, 0.7)}


def held(grip, seed, gain=1.0):
    noise = np.random.default_rng(seed).normal(size=(400, 3))
    return np.float32(
        gain * np.array(GRIPS[grip]) * (1 + 0.2 * gaussian_filter1d(noise, 5, axis=0))
    )


@pytest.fixture(scope="module")
def fitted():
    grips = [*GRIPS] * 2
    return decoder.fit([held(grip, n) for n, grip in enumerate(grips)], grips, 200.0)


def test_it_reads_their_levels_once_saved_and_in_onnx(fitted, tmp_path):
    fitted.save(tmp_path / "d")
    fitted.export_onnx(tmp_path / "d.onnx")
    loaded, session = (
        decoder.load(tmp_path / "d"),
        onnxruntime.InferenceSession(tmp_path / "d.onnx"),
    )
    for grip in GRIPS:
        decisions = loaded.predict(signal := held(grip, 10))
        assert {decision.gesture for decision in decisions} == {grip}
        (probabilities,) = session.run(None, {"windows": signal[None, :40]})
        assert probabilities.max() == pytest.approx(decisions[0].confidence, abs=1e-4)


def test_adapt_says_that_it_cannot_and_calibrate_keeps_the_other_grips_levels(fitted):
    same, report = fitted.adapt(*(held(grip, 11) for grip in GRIPS))
    assert same is fitted and "envelopes" in report.message
    tuned = fitted.calibrate([held("power", 12, gain=1.3)], ["power"])
    assert [tuned.predict(held(grip, 13))[0].gesture for grip in GRIPS] == [*GRIPS]


def test_steady_effort_and_a_channel_that_turns_nan(fitted):
    for grip in ("power", "pinch"):
        spoilt = np.where([False, True, False], np.nan, held(grip, 14))
        for signal in (held(grip, 14), spoilt):
            decisions = fitted.predict(signal, steady=True)[5:]
            assert {d.gesture for d in decisions} == {grip}
            assert np.mean([d.effort for d in decisions]) == pytest.approx(1, abs=0.1)
    assert {d.gesture for d in fitted.predict(1000 * held("rest", 14))} == {None}


def test_other_units_show_even_while_rest_is_scaled_to_a_movements_level():
    def sensed(grip, seed):
        noise = 2e-4 * np.random.default_rng(seed).normal(size=(400, 3))
        return held(grip, seed, gain=0.01 if grip == "rest" else 1) + noise

    grips = [*GRIPS] * 2
    fitted = decoder.fit(list(map(sensed, grips, range(6))), grips, 200.0, model="lda_cov")
    assert {d.gesture for d in fitted.predict(1000 * sensed("rest", 9))} == {None}


def test_every_way_in_recognises_them_and_can_be_overruled(tmp_path, capsys):
    for number, grip in enumerate([*GRIPS] * 2):
        np.savetxt(tmp_path / f"{grip}_{number // 3}.csv", held(grip, number), delimiter=",")
    files = [str(tmp_path), "--rate=200", "--pattern={gesture}_{repetition}.csv"]
    for told, expected in (("auto", True), ("no", False)):
        assert main(["inspect", *files, f"--envelope={told}"]) == 0
        assert ("are envelopes" in capsys.readouterr().out) == expected
        fields = {"data.path": files[0], "data.rate": "200", "data.pattern": files[2][10:]}
        fields |= {"split.train_repetitions": "0", "split.test_repetitions": "1"}
        config = load_config("compare:data=folder", fields | {"preprocess.envelope": told})
        windowing = load_subjects(config)[1]
        assert model_spec(config, "covcaps", windowing).model.envelope == expected
        # Rectifying folds a z-score about its mean, but must leave an envelope's order alone.
        train = load_windows(config).train[1]
        pinch, power, rest = (part[:, 0].mean() for part in np.split(train.signal, 3))
        assert (rest < pinch < power) == expected

    windows = np.concatenate([held(grip, 0).reshape(-1, 40, 3).mT for grip in GRIPS])
    for told, expected in ((None, True), (False, False)):
        classifier = decoder.WindowClassifier(200, "lda_cov", envelope=told)
        assert classifier.fit(windows, np.repeat([*GRIPS], 10)).state_.model.envelope == expected


@pytest.mark.parametrize("is_envelope", [True, False])
def test_in_doubt_the_held_out_repetitions_decide(is_envelope, caplog):
    """Noise hides an envelope's smoothness, and sway on every lead lends it to raw EMG."""
    random, grips, time = np.random.default_rng(0), [*MUSCLES] * 2, np.arange(400)[:, None] / RATE

    def take(grip, seed):
        if is_envelope:
            return envelope(grip, seed) + 0.15 * random.normal(size=(400, 8))
        return record(grip, seed) + 100 * np.sin(2 * np.pi * (2 * time + random.random(8)))

    signals = [take(grip, seed) for seed, grip in enumerate(grips)]
    assert holds_envelopes(signals, RATE) != is_envelope
    with caplog.at_level("INFO"):
        decoder.fit(signals, grips, RATE, model="lda_cov")
    assert f"taken for {'envelopes' if is_envelope else 'raw EMG'}; --envelope" in caplog.text


@pytest.mark.parametrize(
    ("name", "folder", "subject"),
    [("db1", "db1_more", 3), ("db1", "db1_more", 13), ("unibo", "", 2), ("biopatrec", "", 1)],
)
def test_any_repetition_of_real_people_is_told_at_any_offset(
    real_recordings, name, folder, subject
):
    if not (real_recordings / folder).exists():
        pytest.skip(f"needs {folder}")
    segments = open_recordings(Selection(name, str(real_recordings / folder))).read(subject)
    for repetition, offset in itertools.product((1, 2, 3), (0, 512)):
        signals = [s.signal + offset for s in segments if s.repetition == repetition]
        assert holds_envelopes(signals, segments[0].rate) == (name != "biopatrec")


def test_one_of_format_3_decides_as_it_did(tmp_path):
    """The archive was written by that format's code, from these simulated grips."""
    with zipfile.ZipFile(Path(__file__).with_name("envelopes_format_3.zip")) as archive:
        archive.extractall(tmp_path)
    before = json.loads((tmp_path / "expected.json").read_text())
    decoder.load(tmp_path).save(tmp_path / "again")
    for stored in map(decoder.load, (tmp_path, tmp_path / "again")):
        now = [[d.gesture, d.confidence] for d in stored.predict(before["signal"])]
        assert now == [[g, pytest.approx(c, abs=1e-4)] for g, c in before["decisions"]]
