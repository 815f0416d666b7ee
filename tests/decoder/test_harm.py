"""Wrong units, bare noise and misleading recordings must never pass in silence."""

import json

import numpy as np
import pytest

from capsjax import InputError
from capsjax import decoder as api
from capsjax.cli import main
from capsjax.data import Reading, Selection, open_recordings, read_segments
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


@pytest.mark.parametrize("drift", [0, 0.5])
def test_calibrate_refuses_an_arm_at_rest(decoder, drift):
    takes = [record("rest", n) * (1 + drift * np.eye(8)[n]) for n in range(4)]
    with pytest.raises(InputError, match="at rest for gesture fist, open, point"):
        decoder.calibrate(takes, list(MUSCLES))


def test_calibrate_refuses_labels_that_are_off_by_one_unless_one_insists(decoder, tmp_path, capsys):
    decoder.save(tmp_path / "old")
    (tmp_path / "takes").mkdir()
    for gesture, label in zip(MUSCLES, np.roll(list(MUSCLES), 1), strict=True):
        np.savetxt(tmp_path / f"takes/{label}.csv", record(gesture, 5), delimiter=",")
    command = ["calibrate", f"{tmp_path}/old", f"{tmp_path}/takes", "--pattern={gesture}.csv"]
    for extra, status in (([], 2), (["--insist"], 0)):
        assert main([*command, f"--out={tmp_path}/new", *extra]) == status
        assert "far quieter than rest, so the labels are shifted" in capsys.readouterr().err


def test_calibrate_takes_a_far_lower_gain_and_only_doubts_two_swapped_movements(decoder, caplog):
    tuned = decoder.calibrate([0.1 * record(g, 5) for g in MUSCLES], list(MUSCLES))
    assert accuracy(tuned, lambda signal: 0.1 * signal) > 0.95
    decoder.calibrate([record("fist", 5), record("open", 5)], ["open", "fist"])
    assert "fist looks like open" in caplog.text


def test_noise_that_follows_the_cues_and_other_units_are_not_learnt(decoder):
    signals, random = [record(gesture, 5) for gesture in MUSCLES], np.random.default_rng(0)
    noise = [np.roll(random.normal(size=s.shape) * s.std(axis=0), 2, axis=1) for s in signals]
    with pytest.raises(InputError, match="only noise"):
        decoder.calibrate(noise, list(MUSCLES))
    for wrong, cause in ((noise, "only noise"), ([1000 * s for s in signals], "its units")):
        adapted, found = decoder.adapt(*wrong)
        assert adapted is decoder and cause in found.message


def test_a_brief_sets_rest_is_found_and_a_loose_arm_is_not_called_noise(caplog):
    def brief(gesture, seed):
        gain = 1 if gesture == "rest" else 2
        return np.concatenate([record("rest", 20 + seed, 1.4), gain * record(gesture, seed, 0.6)])

    gestures = ["fist", "open", "point", "rest"] * 2
    signals = [brief(gesture, seed) for seed, gesture in enumerate(gestures)]
    decoder = api.fit(signals, [0, 1, 2, 3] * 2, RATE, model="lda_cov")
    decoder.predict(1.5 * record("rest", 9, 10))
    assert decoder.rest == 3 and "only noise" not in caplog.text
    assert "of the usual take is rest" in caplog.text and "--events" in caplog.text


def test_calibrate_accepts_true_labels_on_a_turned_armband_without_a_word(decoder, caplog):
    moved = {"electrodes": np.arange(8) + 3}
    tuned = decoder.calibrate([record(g, 5, **moved) for g in MUSCLES], list(MUSCLES))
    assert accuracy(tuned, **moved) > 0.95 and not caplog.messages


@pytest.mark.slow
def test_calibrate_tells_a_light_effort_from_an_arm_at_rest(real_recordings):
    reading = Reading(
        rate=1000, pattern="S{subject}/S{subject}_{session}_C{gesture}_R{repetition}.csv"
    )
    takes = [s for s in read_segments(real_recordings / "intensity.zip", reading) if s.subject == 3]
    first_two = sorted({s.repetition for s in takes})[:2]

    def at(effort):
        chosen = [s for s in takes if s.session == effort and s.repetition in first_two]
        return [s.signal[:2000] for s in chosen], [s.gesture for s in chosen]

    decoder, (light, gestures) = api.fit(*at("80P"), 1000, model="lda_cov"), at("20P")
    before, after = (
        np.mean(
            [d.gesture == g for s, g in zip(light, gestures, strict=True) for d in e.predict(s)]
        )
        for e in (decoder, decoder.calibrate(light, gestures))
    )
    assert after > before + 0.2
    with pytest.raises(InputError, match="at rest"):
        decoder.calibrate([s.signal for s in takes if s.gesture == 1][:7], range(1, 8))


@pytest.mark.slow
def test_myodiscos_rest_is_found_and_walking_is_not_called_noise(real_recordings, caplog):
    segments = open_recordings(Selection("myodisco", str(real_recordings))).read(1)
    takes = [s for s in segments if s.session == "day1" and s.repetition < 5]
    decoder = api.fit([s.signal for s in takes], [s.gesture for s in takes], 200, model="lda_cov")
    decoder.predict(next(s.signal for s in segments if s.repetition == "walk"))
    assert decoder.rest == 9 and "only noise" not in caplog.text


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
