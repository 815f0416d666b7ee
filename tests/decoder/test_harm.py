"""Wrong units, bare noise and misleading recordings must never pass in silence."""

import json

import numpy as np
import pytest

from capsjax import InputError
from capsjax import decoder as api
from capsjax.data import Selection, open_recordings
from capsjax.decoder.guards.wrong_signal import correlations
from tests.helpers.armband import MUSCLES, RATE, accuracy, record

EVERY = np.concatenate([record(gesture, 8) for gesture in MUSCLES])


@pytest.fixture(scope="module")
def decoder():
    signals = [record(g, r) for g in MUSCLES for r in range(3)]
    return api.fit(signals, np.repeat(list(MUSCLES), 3), RATE, model="lda_cov")


@pytest.mark.parametrize(("scale", "side"), [(1000, "above"), (1e-3, "below")])
def test_other_units_give_no_decision_and_one_warning(decoder, scale, side, caplog):
    stream = decoder.stream()
    assert {(d.gesture, d.effort) for d in stream.push(scale * EVERY)} == {(None, 0)}
    (warning,) = caplog.messages
    assert f"level is far {side}" in warning
    assert stream.push(record("rest", 3))[-1].gesture == "rest"


@pytest.mark.parametrize("steady", [False, True])
@pytest.mark.parametrize("level", [3, 10])
def test_noise_on_every_lead_moves_nothing(decoder, level, steady, caplog):
    noise = level * np.random.default_rng(level).normal(size=(10 * RATE, 8))
    moves = [d.gesture not in ("rest", None) for d in decoder.predict(noise, steady=steady)]
    assert np.mean(moves) <= 0.02
    assert sum("level but is only noise" in message for message in caplog.messages) == 1


def test_a_strong_contraction_is_neither(decoder, caplog):
    assert {d.gesture for d in decoder.predict(4 * record("fist", 8))} == {"fist"}
    assert not caplog.messages


@pytest.mark.parametrize("colour", [[1], [1, 2, 2, 1]])
def test_independent_channels_correlate_as_unit_normals(colour):
    noise = np.random.default_rng(0).normal(size=(300, 110, 6)) * np.arange(1, 7)
    windows = np.apply_along_axis(np.convolve, 1, noise, colour, "valid")
    assert correlations(windows).std() == pytest.approx(1, abs=0.12)


def test_a_decoder_of_format_3_opens_and_decides_as_it_did(decoder, tmp_path):
    decoder.save(tmp_path)
    settings = json.loads((tmp_path / "decoder.json").read_text())
    del (
        settings["rest"],
        settings["thresholds"]["start_hz"],
        settings["thresholds"]["noise_windows"],
    )
    (tmp_path / "decoder.json").write_text(json.dumps(settings | {"format_version": 3}))
    older, signal = api.load(tmp_path), record("open", 8)
    assert older.rest == "rest" and older.predict(signal) == decoder.predict(signal)
    assert {d.gesture for d in older.predict(1000 * signal)} == {None}


def test_calibrate_refuses_an_arm_at_rest(decoder):
    with pytest.raises(InputError, match="at rest for gesture fist, open, point"):
        decoder.calibrate([record("rest", n) for n in range(4)], list(MUSCLES))


def test_calibrate_refuses_or_doubts_labels_that_are_off_by_one(decoder, caplog):
    shifted = np.roll(list(MUSCLES), 1)
    with pytest.raises(InputError, match="shifted or mixed up"):
        decoder.calibrate([record(g, 5) for g in MUSCLES], shifted)
    assert "far quieter than rest" in caplog.text


def test_calibrate_accepts_true_labels_on_a_turned_armband_without_a_word(decoder, caplog):
    moved = {"electrodes": np.arange(8) + 3}
    tuned = decoder.calibrate([record(g, 5, **moved) for g in MUSCLES], list(MUSCLES))
    assert accuracy(tuned, **moved) > 0.95 and not caplog.messages


@pytest.mark.slow
def test_untaught_movements_are_not_taken_for_a_turn(real_recordings):
    segments = open_recordings(Selection("longterm", str(real_recordings / "longterm.zip"))).read(1)
    day = [s for s in segments if s.session == "day01"]
    train = [s for s in day if s.gesture <= 5 and s.repetition <= 2]
    decoder = api.fit([s.signal for s in train], [s.gesture for s in train], 200)
    for trial in (3, 4):
        given = [s for s in day if s.gesture in (1, 2, 3, 6, 7, 8) and s.repetition == trial]
        adapted, found = decoder.adapt(*(s.signal for s in given))
        assert adapted is decoder and not found.changed
    turned = [np.roll(s.signal, 3, 1) for s in day if s.gesture <= 5 and s.repetition == 3]
    assert decoder.adapt(*turned)[1].turns[0].electrodes == -3


@pytest.mark.slow
@pytest.mark.parametrize(
    ("taught", "given"), [((0, 2, 3), (0, 2, 4)), ((0, 1, 4), (1, 4, 3))], ids=["mixed", "learnt"]
)
def test_nothing_changes_while_some_movements_are_as_taught(real_recordings, taught, given):
    segments = open_recordings(Selection("ciil", str(real_recordings / "ciil_shift.zip"))).read(0)
    day = [s for s in segments if s.session == "training"]
    train = [s for s in day if s.gesture in taught and s.repetition < 2]
    decoder = api.fit([s.signal for s in train], [s.gesture for s in train], 200)
    recording = [s.signal for s in day if s.gesture in given and s.repetition == 2]
    assert decoder.adapt(*recording)[0] is decoder
