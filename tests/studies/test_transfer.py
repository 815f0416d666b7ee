"""Our transfer, on simulated people who share gestures and wear the ring differently."""

import dataclasses
import types

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.special

from capsjax import InputError, decoder
from capsjax.cli import main
from capsjax.config import load_config
from capsjax.data import Layout, Segment
from capsjax.data.subjects import Subject
from capsjax.decoder.adaptation import template
from capsjax.models import build_model
from capsjax.ops.convolution import ring_convolve
from capsjax.ops.losses import prototype_loss
from capsjax.studies import run_study, summarise, write_report
from capsjax.studies.transfer import protocol
from capsjax.training import Cohort, Member, Recipe, Windows
from capsjax.training.checkpoints import Checkpoints
from capsjax.training.episodes import draw_episodes
from capsjax.windowing import Windowing

GESTURES, RING = 6, Layout.ring(8)
WINDOWING = Windowing(40, 10, tuple(range(GESTURES)), rectify=False, rate=200.0, rings=1)


def person(label, turn=None):
    """Gestures share faint patterns of power, under a drift between repetitions that is louder.

    One repetition cannot tell the drift from the pattern. Other people's repetitions can.
    """
    shared, rng = np.random.default_rng(0), np.random.default_rng(label)
    patterns = shared.normal(0, 0.35, (GESTURES, 8))
    order = np.roll(np.arange(8), rng.integers(8) if turn is None else turn)[:: (-1) ** label]
    gains, segments = rng.lognormal(0, 0.3, 8), []
    for repetition in range(1, 7):
        for gesture, pattern in enumerate(patterns):
            signal = rng.normal(size=(100, 8)) * np.exp(pattern + rng.normal(0, 0.7))
            signal = (signal[:, order] * gains).astype(np.float32)
            segments.append(Segment(signal, 200.0, label, "simulated", gesture, repetition, RING))
    return Subject(label, segments[: 3 * GESTURES], segments[3 * GESTURES :])


def run(folder, subjects, **fields):
    fields = {
        "transfer.targets": "5,6,7,8",
        "transfer.repetitions": "1",
        "settings.dilated_eff_caps.filters": "8,8",
        "settings.dilated_eff_caps.routing_rounds": "1",
        "settings.covcaps.routing_rounds": "1",
        "train.steps": "40",
        "train_on_signal.steps": "100",
        "train_on_signal.settle_batches": "0",
        "report": "false",
        **fields,
    }
    config = load_config("transfer:data=simulated", fields)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(protocol, "load_subjects", lambda config: (subjects, WINDOWING))
        return types.SimpleNamespace(
            config=config, folder=folder, results=run_study(config, folder)
        )


@pytest.fixture(scope="module")
def people():
    return [person(label) for label in range(1, 9)]


@pytest.fixture(scope="module")
def study(people, tmp_path_factory):
    fields = {"models": "dilated_eff_caps,lda_cov", "transfer.methods": "none,aligned"}
    return run(tmp_path_factory.mktemp("run"), people, **fields, export="true")


def test_transfer_helps_people_who_wear_the_ring_differently(study, undrawn):
    accuracy = study.results.groupby(["model", "transfer"]).accuracy.mean()
    assert len(accuracy) == 3 and set(study.results.subject) == {5, 6, 7, 8}
    network = accuracy["dilated_eff_caps"]
    assert network["aligned"] > network["none"] + 0.1
    assert "simulated data" in summarise(study.config, study.results)
    write_report([study.folder])
    (gain,) = pd.read_csv(study.folder / "report_files/tests_transfer.csv").Difference
    assert gain == pytest.approx(100 * (network["aligned"] - network["none"]))


def accuracy_of(fitted, segments):
    return np.mean([d.gesture == s.gesture for s in segments for d in fitted.predict(s.signal)])


def test_a_targets_exported_decoder_scores_what_the_study_reports(study, people):
    fitted = decoder.load(study.folder / "decoders/dilated_eff_caps/aligned/subject_5")
    (row,) = study.results.query("transfer == 'aligned' and subject == 5").itertuples()
    assert accuracy_of(fitted, people[4].test) == pytest.approx(row.accuracy, abs=0.01)


def test_the_pretrained_decoder_holds_no_ones_signal(study, people):
    with np.load(study.folder / "decoders/dilated_eff_caps/pretrained/arrays.npz") as arrays:
        windows = arrays["memory/windows"]
    # Any mix of a real window's channels would be explained wholly by those channels.
    real = [s.signal[at : at + 40] for p in people[:4] for s in p.train for at in range(0, 61, 10)]
    bases = np.linalg.qr(np.stack(real) - np.mean(real, axis=1, keepdims=True))[0]
    explained = np.square(bases.mT[:, None] @ windows).sum((2, 3)) / np.square(windows).sum((1, 2))
    assert explained.max() < 0.5


def test_calibrate_fits_it_to_someone_new_however_the_armband_sits(study, tmp_path, caplog):
    pretrained = study.folder / "decoders/dilated_eff_caps/pretrained"
    new = person(21, turn=3)
    for segment in new.train[:GESTURES]:
        np.savetxt(tmp_path / f"G{segment.gesture}.csv", segment.signal, delimiter=",")
    flags = ["--pattern", "G{gesture}.csv", "--out", str(tmp_path / "mine")]
    assert main(["calibrate", str(pretrained), str(tmp_path), *flags]) == 0
    before = accuracy_of(decoder.load(pretrained), new.test)
    assert "calibrate it to its wearer" in caplog.text
    assert accuracy_of(decoder.load(tmp_path / "mine"), new.test) > max(0.7, before + 0.3)
    with pytest.raises(InputError, match="two or more gestures"):
        decoder.load(pretrained).calibrate([new.train[0].signal], [0])


@pytest.mark.slow
def test_no_weight_depends_on_test_data_or_on_a_targets_later_repetitions(people, tmp_path):
    def loud(segments):
        return [dataclasses.replace(s, signal=9 * s.signal[:, ::-1]) for s in segments]

    def weights(folder, subjects):
        fields = {"transfer.targets": "3", "settings.covcaps.band_edges": "0.03,1"}
        results = run(folder, subjects, models="covcaps", **fields).results
        assert list(results.transfer) == ["none", "top5", "aligned"]
        finals = (path.parent.relative_to(folder) for path in folder.rglob("final"))
        found = {str(name): Checkpoints(folder).load_final(name)["variables"] for name in finals}
        return jax.tree.map(np.ndarray.tobytes, found)

    spoilt = [dataclasses.replace(subject, test=loud(subject.test)) for subject in people[:3]]
    train = people[2].train
    spoilt[2] = dataclasses.replace(spoilt[2], train=train[:GESTURES] + loud(train[GESTURES:]))
    honest = weights(tmp_path / "honest", people[:3])
    assert len(honest) == 7 and weights(tmp_path / "spoilt", spoilt) == honest


def test_in_folds_everyone_is_a_target_once_and_never_their_own_source(people, monkeypatch):
    broken = [dataclasses.replace(s, signal=np.nan * s.signal) for s in people[5].train]
    subjects = [*people[:5], dataclasses.replace(people[5], train=broken)]  # never a source
    monkeypatch.setattr(protocol, "load_subjects", lambda config: (subjects, WINDOWING))
    fields = {"models": "covcaps", "transfer.folds": "2", "transfer.methods": "aligned"}
    config = load_config("transfer:data=simulated", fields | {"export": "true"})
    pretraining, tuning = protocol.describe(config).stages
    sources = {job.name: {s.subject for s in job.train} for job in pretraining.jobs}
    assert [(sources[job.name], job.export) for job in pretraining.jobs] == [
        *(({2, 4}, ""), ({1, 3, 5}, ""), ({1, 2, 3, 4, 5}, "covcaps/pretrained"))
    ]
    tuned = [(job.test[0].subject, len(job.train) // GESTURES) for job in tuning.jobs]
    assert sorted(tuned) == [(label, count) for label in range(1, 7) for count in (1, 2, 3)]
    assert not any(job.test[0].subject in sources[job.start] for job in tuning.jobs)


@pytest.mark.parametrize(
    ("field", "value", "message"),
    [
        ("transfer.targets", "9", "Subject 9 is not in this run"),
        ("transfer.targets", "1,2", "needs people to pretrain on"),
        ("transfer.methods", "alinged", "did you mean 'aligned'"),
        ("transfer.repetitions", "0", "numbers from 1"),
        ("transfer.repetitions", "7", "has that many training repetitions"),
    ],
)
def test_a_mistake_gets_one_sentence(people, tmp_path, field, value, message):
    with pytest.raises(InputError, match=message):
        run(tmp_path, people[:2], **{"transfer.targets": "2", field: value})


@pytest.mark.parametrize("label", [11, 12])
def test_a_turned_or_mirrored_ring_is_brought_to_the_same_channels(people, label):
    shared = template.fit_template(
        [template.measure(p.train, WINDOWING) for p in people], RING.rings
    )
    train, signals = person(label).train, []
    for order in (np.arange(8), np.roll(np.arange(8), 3)[::-1]):
        worn = [dataclasses.replace(s, signal=5 * s.signal[:, order]) for s in train]
        mix = template.mix_to(shared, template.measure(worn, WINDOWING), RING.rings)
        signals.append(WINDOWING.fit(worn, mixes={label: mix})(worn).signal)
    np.testing.assert_allclose(*signals, atol=1e-3)
    np.testing.assert_allclose(signals[0].std(axis=0), 1, atol=1e-3)
    kept = template.template_in(template.noise_memory(shared, 40))
    np.testing.assert_allclose(kept.means, shared.means, atol=1e-4)


@pytest.mark.parametrize("seed", range(3))
def test_an_episode_is_one_persons_gestures_in_two_different_repetitions(seed):
    rng = np.random.default_rng(seed)
    people, repetitions, labels = rng.integers((3, 3, 5), size=(900, 3)).T
    labels[(people == 0) & (labels == 4)] = 3  # one person lacks a gesture
    rows = draw_episodes(people, repetitions, labels, 5).reshape(-1, 2, 10)
    assert not np.ptp(people[rows], axis=(1, 2)).any() and len(np.unique(rows)) > 850
    assert (labels[rows[:, 0]] == labels[rows[:, 1]]).all()
    assert (repetitions[rows[:, 0]] != repetitions[rows[:, 1]]).all()


def test_the_prototype_loss_equals_a_plain_loop():
    features, labels = np.random.default_rng(0).normal(size=(8, 3)), np.array([0, 1, 1, 2] * 2)
    scaled, expected = features / np.sqrt(features.var(axis=0).mean()), []
    for row, label in enumerate(labels):
        other = scaled[4:] if row < 4 else scaled[:4]
        logits = [
            -3 * np.mean((scaled[row] - other[labels[:4] == k].mean(0)) ** 2) for k in range(3)
        ]
        expected.append(-scipy.special.log_softmax(logits)[label])
    actual = prototype_loss(jnp.asarray(features), jnp.asarray(labels))
    np.testing.assert_allclose(actual, expected, rtol=1e-4)


@pytest.mark.parametrize(("features_in", "dilation"), [(1, 1), (3, 2), (3, 8)])
def test_a_ring_convolution_equals_one_over_a_wrapped_copy(features_in, dilation):
    rng = np.random.default_rng(0)
    x, kernel = rng.normal(size=(2, 20, 5, features_in)), rng.normal(size=(3, 3, features_in, 4))
    wrapped = np.pad(x, [(0, 0), (0, 0), (dilation, dilation), (0, 0)], "wrap")
    layout = ("NHWC", "HWIO", "NHWC")
    expected = jax.lax.conv_general_dilated(
        wrapped, kernel, (2, 2), "VALID", None, (dilation,) * 2, layout
    )
    actual = ring_convolve(jnp.asarray(x), jnp.asarray(kernel), 2, dilation)
    np.testing.assert_allclose(actual, expected, atol=1e-4)


def test_turning_two_rings_turns_the_primary_capsules_with_them():
    options = {"wrap": True, "rings": 2, "envelope_ms": 5.0, "residual": True, "time_mean": True}
    model = build_model("dilated_eff_caps", 3, filters=(4, 4), routing_rounds=1, **options)
    x = np.random.default_rng(0).normal(size=(1, 20, 2, 6)).astype(np.float32)
    both = jnp.concatenate([x, np.roll(x, 2, axis=3)]).reshape(2, 20, 12)
    (_, seen), _ = jax.jit(model.init_with_output)(jax.random.key(0), both)
    plain, turned = np.reshape(seen["primary"], (2, 6, -1))
    np.testing.assert_allclose(np.roll(plain, 2, axis=0), turned, atol=1e-5)


def test_each_layer_moves_by_its_own_rate_and_0_freezes_it():
    model = build_model("dilated_eff_caps", 2, filters=(2, 2), routing_rounds=1, dropout=0.0)
    signal = np.random.default_rng(0).normal(size=(60, 6))
    member = Member("m", 1, Windows.of(signal, np.arange(40), np.arange(40) % 2), 1, 0.01)
    start = jax.jit(model.init)(jax.random.key(0), jnp.zeros((1, 10, 6)))
    rates = {"block_1": 0.0, "block_2": 0.5, "capsules": 3.0}
    recipe = Recipe(model, 10, schedule="constant", layer_rates=tuple(rates.items()))
    (outcome,) = Cohort(recipe).train([dataclasses.replace(member, variables=start)])
    moves = jax.tree.map(lambda a, b: np.abs(a - b).max(), outcome.variables, start)
    # Adam's first step moves a weight by the learning rate, whatever its gradient.
    largest = {name: max(jax.tree.leaves(layer)) for name, layer in moves["params"].items()}
    assert largest == pytest.approx(
        {k: 0.01 * v for k, v in (rates | {"primary": 1}).items()}, 1e-2
    )
    assert not any(jax.tree.leaves(moves["batch_stats"]["block_1"]))
