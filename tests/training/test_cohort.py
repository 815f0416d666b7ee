import dataclasses
import functools
import signal
import threading

import jax
import numpy as np
import pytest

from capsjax import InputError
from capsjax.models import build_model
from capsjax.ops.cpu.switch import chosen_implementation
from capsjax.training import Cohort, Member, Recipe, Resources, Windows, cost, step
from capsjax.training.checkpoints import Checkpoints
from capsjax.training.groups import GroupTrainer
from capsjax.training.hardware import termination
from capsjax.training.hardware.devices import DeviceLayout, choose_devices, plan_devices
from capsjax.training.monitor import Monitor

MODEL = build_model("dilated_eff_caps", 3, filters=(3, 3, 3), primary_capsules=1, dropout=0.1)
RECIPE = Recipe(MODEL, window=10, batch_size=8, round_steps=5)


def windows(seed, samples=60):
    """Three classes, each loud on its own pair of channels."""
    rng = np.random.default_rng(seed)
    starts = np.arange(0, samples - 9, 2)
    loudness = 1 + 3 * np.repeat(np.eye(3), 2, axis=1)
    signals = np.abs(rng.normal(size=(3, samples, 6))) * loudness[:, None]
    return Windows.join([Windows.of(signals[c], starts, 0 * starts + c) for c in range(3)])


def member(subject, samples=60, **changes):
    train, test = windows(subject, samples), windows(100 + subject)
    return dataclasses.replace(
        Member(f"s{subject}", subject, train, 30, 0.02, test=test), **changes
    )


@functools.cache
def cohort(devices=1, width=1):
    return Cohort(RECIPE, Resources(devices=devices, subjects_per_device=width))


def train(trainer, *members):
    return {outcome.member.name: outcome for outcome in trainer.train(members)}


def identical(first, second):
    return jax.tree.all(jax.tree.map(lambda a, b: a.tobytes() == b.tobytes(), first, second))


def test_training_learns():
    outcome = train(cohort(), member(1))["s1"]
    assert np.mean(outcome.scores.argmax(axis=1) == outcome.member.test.labels) > 0.9


@pytest.mark.parametrize(("devices", "width"), [(1, 3), (2, 1), (2, 2)])
def test_a_subject_trains_alike_alone_in_a_cohort_and_on_two_devices(devices, width):
    members = [member(3, samples=200), member(1), member(2, samples=30, steps=12)]
    together = train(cohort(devices, width), *members)
    for one in members:
        alone = train(cohort(), one)[one.name]
        assert together[one.name].steps == one.steps
        np.testing.assert_allclose(together[one.name].scores, alone.scores, atol=1e-3)
        close = functools.partial(np.testing.assert_allclose, atol=2e-3)
        jax.tree.map(close, together[one.name].variables, alone.variables)


def test_random_numbers_follow_the_subject_and_the_seed():
    first = member(1)
    changes = [{"name": "renamed"}, {"name": "subject", "subject": 2}, {"name": "seed", "seed": 1}]
    outcomes = train(cohort(), first, *(dataclasses.replace(first, **c) for c in changes))
    same = [name for name, o in outcomes.items() if identical(o.scores, outcomes["s1"].scores)]
    assert same == ["s1", "renamed"]


def test_later_groups_reuse_the_compiled_program(monkeypatch):
    traces, original = [], step.train_step
    monkeypatch.setattr(step, "train_step", lambda *a: traces.append(1) or original(*a))
    trainer = Cohort(RECIPE, Resources(devices=2))
    train(trainer, member(1), member(2))
    first = len(traces)
    train(trainer, member(3, samples=30, steps=7), member(4, learning_rate=0.1), member(5))
    assert len(traces) == first > 0


def test_a_nan_subject_is_named_and_spoils_nobody(caplog):
    broken = member(2)
    broken.train.signal[::5] = np.nan
    healthy = train(cohort(1, 3), member(3, samples=200), member(1), member(2))
    mixed = train(cohort(1, 3), member(3, samples=200), member(1), broken)
    assert [name for name, outcome in mixed.items() if outcome.diverged] == ["s2"]
    assert "subject 2 turned NaN" in caplog.text
    assert identical(mixed["s1"].variables, healthy["s1"].variables)


def test_tuning_leaves_frozen_layers_and_their_statistics_bit_identical():
    pretrained = train(cohort(), member(1))["s1"].variables
    recipe = dataclasses.replace(RECIPE, tuned_layers=("block_1", "block_2"), weight_decay=0.1)
    tuned = train(Cohort(recipe), member(2, variables=pretrained))["s2"].variables
    assert set(tuned["params"]) == {"block_1", "block_2", "block_3", "primary", "capsules"}
    for collection, layers in pretrained.items():
        for name, layer in layers.items():
            assert identical(layer, tuned[collection][name]) == (name not in recipe.tuned_layers)


def test_settling_measures_the_statistics_that_testing_will_meet():
    recipe = dataclasses.replace(RECIPE, model=MODEL.clone(dropout=0.5), settle_batches=100)
    table = windows(1)
    state = jax.jit(lambda: step.initial_state(recipe, (6,), jax.random.key(0), 1, 0.0))()
    settled = jax.jit(functools.partial(step.settled_variables, recipe))(state, table)
    kernel = np.asarray(settled["params"]["block_1"]["conv"]["kernel"])[:, :, 0]
    patches = np.lib.stride_tricks.sliding_window_view(table.signal, (3, 3))
    convolved = np.tensordot(patches, kernel).reshape(-1, 3)
    statistics = settled["batch_stats"]["block_1"]["norm"]
    np.testing.assert_allclose(statistics["var"], convolved.var(axis=0), rtol=0.2)
    np.testing.assert_allclose(statistics["mean"], convolved.mean(axis=0), atol=0.1)


def test_a_layer_to_tune_must_exist():
    with pytest.raises(InputError, match="no layer to tune named 'stem'"):
        train(Cohort(dataclasses.replace(RECIPE, tuned_layers=("stem",))), member(1))


class Curves(Monitor):
    def __init__(self):
        super().__init__()
        self.losses = {}

    def record(self, member, step, values):
        self.losses.setdefault(member, {})[step] = values["validation_loss"]


def test_each_subject_stops_early_on_its_own_and_keeps_its_best_weights():
    honest, curves = windows(7), Curves()
    misleading = honest.replace(labels=(honest.labels + 1) % 3)
    trainer = Cohort(dataclasses.replace(RECIPE, patience=2), Resources(1, 2), monitor=curves)
    outcomes = train(
        trainer,
        member(1, validation=honest, test=honest, steps=33),
        member(2, validation=misleading, test=misleading, steps=200),
    )
    assert list(curves.losses["s1"]) == [5, 10, 15, 20, 25, 30, 33]
    assert max(curves.losses["s2"]) == outcomes["s2"].steps + 10 < 200
    for name, outcome in outcomes.items():
        losses, labels = curves.losses[name], jax.numpy.asarray(outcome.member.test.labels)
        assert outcome.steps == min(losses, key=losses.get)
        kept = MODEL.loss(jax.numpy.asarray(outcome.scores), labels).mean()
        assert kept == pytest.approx(min(losses.values()), rel=1e-4)


class InterruptAt(Monitor):
    def __init__(self, at):
        super().__init__()
        self.at, self.seen = at, []

    def record(self, member, step, values):
        self.seen.append(step)
        if step == self.at:
            raise KeyboardInterrupt


def test_an_interrupted_group_resumes_on_another_grid(tmp_path):
    members = [member(1), member(2)]
    with pytest.raises(KeyboardInterrupt):
        train(
            Cohort(RECIPE, Resources(2, checkpoint_seconds=0), tmp_path, InterruptAt(20)), *members
        )
    monitor = InterruptAt(None)
    resumed = train(Cohort(RECIPE, Resources(1), tmp_path, monitor), *members)
    assert monitor.seen == [20, 25, 30] * 2
    assert [path.name for path in (tmp_path / "s1").iterdir()] == ["final"]
    for name, outcome in train(cohort(), *members).items():
        losses = [[row["train_loss"] for row in o.curve.rows] for o in (resumed[name], outcome)]
        np.testing.assert_allclose(*losses, atol=1e-3)
        assert len(losses[0]) == 6
        np.testing.assert_allclose(resumed[name].scores, outcome.scores, atol=1e-3)

    again = train(Cohort(RECIPE, folder=tmp_path, monitor=InterruptAt(5)), *members)
    assert identical(again["s2"].variables, resumed["s2"].variables)


def test_a_save_cut_short_is_ignored_and_then_replaced(tmp_path):
    (tmp_path / "s1/final.orbax-checkpoint-tmp/half").mkdir(parents=True)
    checkpoints = Checkpoints(tmp_path)
    assert checkpoints.load_final("s1") is None
    checkpoints.save_final("s1", {"steps": np.int32(7)})
    assert checkpoints.load_final("s1") == {"steps": 7}
    assert [path.name for path in (tmp_path / "s1").iterdir()] == ["final"]


def test_a_full_disk_is_an_os_error_and_loses_no_checkpoint(tmp_path, caplog):
    resource = pytest.importorskip("resource")
    checkpoints, limits = Checkpoints(tmp_path), resource.getrlimit(resource.RLIMIT_FSIZE)
    checkpoints._save("s1", "step_5", {"steps": np.array(5)})
    noise, monitor = np.random.default_rng(0).normal(size=2**20), Monitor(0, tmp_path / "curves")
    resource.setrlimit(resource.RLIMIT_FSIZE, (2**22, limits[1]))  # as a disk that is nearly full
    try:
        with pytest.raises(OSError, match=r"too large.*s1.final"):
            checkpoints.save_final("s1", {"noise": noise})
        with pytest.raises(OSError, match="too large"), monitor:
            monitor.record("s" * 2**22, 0, {"loss": 1.0})
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert not [record for record in caplog.records if record.levelname == "ERROR"]
    assert checkpoints.load_final("s1") is None
    assert checkpoints._load(tmp_path / "s1/step_5") == {"steps": 5}
    checkpoints.save_final("s1", {"noise": noise})
    np.testing.assert_array_equal(checkpoints.load_final("s1")["noise"], noise)


def test_a_damaged_checkpoint_is_named(tmp_path):
    checkpoints = Checkpoints(tmp_path)
    checkpoints.save_final("s1", {"steps": np.int32(1)})
    for path in tmp_path.rglob("*"):
        if path.is_file():
            path.write_bytes(b"")
    with pytest.raises(InputError, match=r"s1.final is damaged"):
        checkpoints.load_final("s1")


@pytest.mark.parametrize(
    ("members", "devices", "fitting", "on_cpu", "device_layout"),
    [
        (40, 8, 100, False, DeviceLayout(8, 5)),
        (40, 1, 16, False, DeviceLayout(1, 14)),  # three even groups, not 16, 16 and 8
        (3, 8, 100, False, DeviceLayout(3, 1)),
        (40, 8, 100, True, DeviceLayout(8, 1)),
        (40, 8, 3, True, DeviceLayout(3, 1)),
    ],
)
def test_groups_are_sized_to_memory(members, devices, fitting, on_cpu, device_layout):
    assert choose_devices(members, devices, fitting, on_cpu) == device_layout


def test_a_memory_limit_narrows_the_grid():
    assert plan_devices(4, 10**9, Resources(memory_gb=2.5)).size == 2
    assert plan_devices(4, 10**9, Resources(memory_gb=1.5)).size == 1


def test_the_quick_memory_estimate_errs_high_and_the_compiled_one_is_near_xlas():
    recipe, table = dataclasses.replace(RECIPE, window=50, batch_size=64), windows(1)
    program = jax.jit(functools.partial(step.train_step, recipe))
    memory = program.lower(cost.abstract_state(recipe, table), table).compile().memory_analysis()
    used = memory.temp_size_in_bytes + memory.argument_size_in_bytes + memory.output_size_in_bytes
    held = cost.held_bytes(cost.abstract_state(recipe, table), table)
    compiled = held + cost.activation_bytes(recipe, table, compiled=True)
    assert used < compiled < 1.5 * used
    assert compiled < held + cost.activation_bytes(recipe, table) < 5 * used


def with_memory_for(most, monkeypatch):
    """Fails groups of more than `most` as XLA does, and returns the list of the sizes tried."""
    sizes, original = [], GroupTrainer.train

    def limited(self, layout, group):
        sizes.append(layout.size)
        if layout.size > most:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
        return original(self, layout, group)

    monkeypatch.setattr(GroupTrainer, "train", limited)
    return sizes


def test_running_out_of_memory_halves_the_group_and_changes_no_result(monkeypatch):
    members = [member(subject) for subject in range(1, 6)]
    expected, sizes = train(cohort(), *members), with_memory_for(1, monkeypatch)
    found = train(Cohort(RECIPE, Resources(devices=2, subjects_per_device=3)), *members)
    assert sizes == [6, 2, 1, 1, 1, 1, 1]
    assert all(identical(found[m.name].variables, expected[m.name].variables) for m in members)


def test_a_model_that_does_not_fit_alone_is_refused_with_the_remedy(monkeypatch):
    with_memory_for(0, monkeypatch)
    with pytest.raises(InputError, match=r"does not fit in memory.*rematerialise"):
        train(Cohort(RECIPE), member(1))


@pytest.mark.parametrize(
    ("accelerator", "fastest", "trained"),
    [
        (False, (2, "fast"), [(2, "fast")]),
        (False, (1, "fast"), [(1, "fast")] * 2),
        (True, (2, "fast"), [(2, "fast")]),
        (True, (1, "native"), [(1, "native")] * 2),
    ],
)
def test_a_trial_chooses_the_layout_and_convolutions_under_a_limit_on_the_width(
    accelerator, fastest, trained, monkeypatch
):
    def paced(self, layout, _):
        timed.append(way := (layout.width, chosen_implementation()))
        return 1 if way == fastest else 2

    def watched(self, layout, group):
        ways.append((layout.width, chosen_implementation()))
        return original(self, layout, group)

    members, original, timed, ways = [member(1), member(2)], GroupTrainer.train, [], []
    expected = train(cohort(), *members)
    monkeypatch.setattr(GroupTrainer, "step_seconds", paced)
    monkeypatch.setattr(GroupTrainer, "train", watched)
    monkeypatch.setattr("capsjax.training.planner._LEAST_STEPS_FOR_TRIAL", 60)
    monkeypatch.setattr("capsjax.training.planner.is_accelerator", lambda: accelerator)
    trainer = Cohort(RECIPE, Resources(devices=1, subjects_per_device=2))
    assert trainer.fastest_layout(members[0], 2) == DeviceLayout(1, fastest[0])
    found = train(trainer, *members)
    assert ways == trained and len(timed) == 2
    np.testing.assert_allclose(found["s2"].scores, expected["s2"].scores, atol=1e-3)


def test_training_goes_on_while_a_checkpoint_is_written(tmp_path, monkeypatch):
    class Advancing(Monitor):
        def advance(self, steps):
            if is_saving.is_set():
                has_advanced.set()

    def held_up(self, name, *arguments):
        is_saving.set()
        assert has_advanced.wait(60)
        save(self, name, *arguments)

    save, is_saving, has_advanced = Checkpoints._save, threading.Event(), threading.Event()
    monkeypatch.setattr(Checkpoints, "_save", held_up)
    train(Cohort(RECIPE, Resources(devices=1), tmp_path, Advancing()), member(1), member(2))
    assert len(list(tmp_path.glob("s?/final"))) == 2


def test_a_save_that_fails_in_the_background_stops_the_run(tmp_path):
    (tmp_path / "s1").touch()  # where the member's folder belongs
    with pytest.raises(OSError):
        train(Cohort(RECIPE, folder=tmp_path), member(1))


def test_sigterm_reaches_the_programs_handler_once_there_is_a_checkpoint(tmp_path):
    class Preempted(Monitor):
        def advance(self, steps):
            signal.raise_signal(signal.SIGTERM)

    saved, resources = [], Resources(devices=1)
    with (
        termination.handled_by(lambda *_: saved.extend(p.name for p in tmp_path.glob("s1/*"))),
        pytest.raises(KeyboardInterrupt),
    ):
        train(Cohort(RECIPE, resources, tmp_path, Preempted()), member(1))
    assert saved == ["step_1"]
    resumed = train(Cohort(RECIPE, resources, tmp_path), member(1))["s1"]
    assert identical(resumed.variables, train(cohort(), member(1))["s1"].variables)
