"""What can be checked without one: lowering, bfloat16, rematerialisation, and the dry run."""

import dataclasses
import functools
import logging
import re

import jax
import jax.export
import numpy as np
import pytest

from benchmarks import cases
from benchmarks.hlo import Program
from capsjax.cli import main
from capsjax.config import load_config
from capsjax.models import build_model
from capsjax.studies import plan_study
from capsjax.training import Recipe, Windows, cost, step
from capsjax.training.groups import GroupTrainer
from capsjax.training.hardware import backend, devices
from capsjax.training.monitor import Monitor

TABLE = Windows.of(np.random.default_rng(0).normal(size=(300, 6)), np.arange(40), np.arange(40) % 3)
HYBRID = build_model("dilated_lstm", 3, layers=1, units=8, filters=(8,), kernel=3, dense=())


@pytest.mark.parametrize("name", cases.CASES)
def test_a_paper_size_step_lowers_for_cuda_and_tpu(name):
    recipe, member = cases.as_trained(name, cases.recipe_of(name, "paper"))
    one = cost.abstract_state(recipe, member.train, member.variables), member.train
    two = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct((2, *leaf.shape), leaf.dtype), one)
    leaves, structure = jax.tree.flatten(two)

    def program(*leaves):
        stepped = jax.vmap(functools.partial(step.train_step, recipe))(*structure.unflatten(leaves))
        return jax.tree.leaves(stepped)

    text = jax.export.export(jax.jit(program), platforms=("cuda", "tpu"))(*leaves).mlir_module()
    assert "stablehlo.convolution" not in text and "callback" not in text
    assert "inlineable" not in text  # which marks the CPU's fast paths


def gradients(recipe):
    def run(key):
        state = step.initial_state(recipe, (6,), key, 1, 1.0)
        params = state.variables["params"]
        return jax.grad(lambda p: step.batch_loss(recipe, p, state, TABLE)[0])(params)

    lowered = jax.jit(run).lower(jax.random.key(0))
    leaves = jax.tree.leaves(lowered.compile()(jax.random.key(0)))
    return np.concatenate([np.ravel(leaf) for leaf in leaves]), lowered.as_text()


def test_bfloat16_and_rematerialisation_give_the_plain_gradients():
    plain, text = gradients(Recipe(HYBRID, 20))
    again, _ = gradients(Recipe(HYBRID, 20, rematerialise=True))
    rough, rough_text = gradients(Recipe(HYBRID, 20, precision="bfloat16"))
    np.testing.assert_allclose(again, plain, atol=1e-6)
    assert rough.dtype == np.float32 and "bf16" in rough_text and "bf16" not in text
    assert 0 < np.linalg.norm(rough - plain) < 0.1 * np.linalg.norm(plain)


def test_rematerialisation_keeps_less_and_frozen_layers_cost_less():
    recipe = Recipe(build_model("dilated_eff_caps", 3, filters=(16,) * 4, routing_rounds=1), 200)
    lean = dataclasses.replace(recipe, rematerialise=True)
    assert cost.activation_bytes(lean, TABLE) < 0.5 * cost.activation_bytes(recipe, TABLE)
    tuned = dataclasses.replace(recipe, tuned_layers=("block_1",))
    assert cost.step_flops(tuned, TABLE) < 0.75 * cost.step_flops(recipe, TABLE)


def test_arithmetic_is_counted_through_loops():
    recipe = Recipe(build_model("lstm", 3, layers=1, units=8), 20, batch_size=5)
    recurrent, inputs, bias = (20 * 5 * size * 32 for size in (8, 6, 1))
    head = 5 * 8 * 3
    # The windows need no gradient, but a CPU multiplies by all the weights at once.
    assert cost.step_flops(recipe, TABLE) == 2 * (3 * (recurrent + head) + 2 * inputs)
    assert cost.step_flops(recipe, TABLE, on_cpu=True) == 2 * 3 * (recurrent + inputs + bias + head)


def test_a_dry_run_prints_the_plan_and_writes_nothing(tmp_path, capsys):
    fields = ("data.simulation.subjects=5", "model.routing_rounds=1", "resources.memory_gb=0.001")
    flags = [f"--workdir={tmp_path}/run", *(f"--config.{field}" for field in fields)]
    assert main(["train", "--config=demo", "--dry-run", *flags]) == 0
    heading, row, *_ = capsys.readouterr().out.splitlines()
    assert "GFLOP a step" in heading and "GB a subject" in heading
    assert row.split()[0] == "dilated_eff_caps" and "5 x (1 x 1)" in row
    assert not (tmp_path / "run").exists()


def test_a_dry_run_times_the_layout_that_the_trial_picks(monkeypatch):
    monkeypatch.setattr(GroupTrainer, "step_seconds", lambda _, layout, __: 3.6 * layout.width)
    fields = {"data.simulation.subjects": "4", "model.routing_rounds": "1", "train.steps": "500"}
    fields |= {"resources.devices": "1", "resources.subjects_per_device": "4"}
    (row,) = plan_study(load_config("demo", fields)).to_dict("records")
    assert row["grouping here"] == "4 x (1 x 1)"
    assert row["hours here"] == pytest.approx(row["steps in all"] / 1000)


def test_a_compiled_gpu_program_is_read_through_its_loops():
    program = Program("""
%body (p: (f32[4,6])) -> (f32[4,6]) {
  %x = f32[4,6]{1,0} get-tuple-element(%p), index=0
  %y = (f32[4,5]{1,0}, s8[9]{0}) custom-call(%x, %w), custom_call_target="__cublas$gemm", \
backend_config={"dot_dimension_numbers":{"lhs_contracting_dimensions":["1"]}}
}
ENTRY %main (x: f32[2,60,10,8]) -> f32[2,3,3,7] {
  %x = f32[2,60,10,8]{3,2,1,0} parameter(0)
  %k = f32[7,60,10,8]{3,2,1,0} parameter(1)
  %loop = (f32[4,6]{1,0}) while(%t), body=%body, backend_config={"known_trip_count":{"n":"11"}}
  ROOT %c = (f32[2,3,3,7]{3,2,1,0}, u8[0]{0}) custom-call(%x, %k), window={size=60x10 stride=8x8}, \
dim_labels=b01f_o01i->b01f, custom_call_target="__cudnn$convForward"
}
""")
    assert program.flops() == 11 * 2 * 4 * 5 * 6 + 2 * (2 * 3 * 3 * 7) * (60 * 10 * 8)
    assert (program.kernels(), program.loops()) == (12, [(11, 1)])
    assert program.windows_beyond([(3, 3), (100,)]) == [(60, 10)]
    assert program.windows_beyond([(3, 3), (10, 60, 1)]) == []


def test_a_gpus_memory_counts_only_the_share_that_jax_takes(monkeypatch):
    assert devices.members_in_gpu(16, 2**30) == 10
    monkeypatch.setenv("XLA_PYTHON_CLIENT_MEM_FRACTION", ".95")
    assert devices.members_in_gpu(16, 2**30) == 13


@pytest.mark.parametrize(
    ("name", "settings"),
    [("lda_cov", {"phase": True}), ("lda_td", {})],
)
def test_an_lda_asks_for_full_precision_in_every_product(name, settings):
    model, windows = build_model(name, 3, **settings), np.zeros((2, 40, 4), "f")
    variables = jax.eval_shape(model.init, jax.random.key(0), windows)
    text = jax.jit(model.apply).lower(variables, windows).as_text()
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert products and all("precision = [HIGHEST, HIGHEST]" in line for line in products)


@pytest.mark.parametrize(
    ("platforms", "has_gpu", "warns"), [("", True, True), ("", False, False), ("cpu", True, False)]
)
def test_a_gpu_that_jax_cannot_use_is_named(platforms, has_gpu, warns, monkeypatch, caplog):
    jax.devices()  # chooses the backend, before the setting changes
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    monkeypatch.setattr(backend, "_NVIDIA_FILES", [__file__] * has_gpu)
    monkeypatch.setattr(backend, "_has_tpu", lambda: False)
    jax.config.update("jax_platforms", platforms)
    try:
        backend.warn_of_unused_accelerator()
    finally:
        jax.config.update("jax_platforms", "cpu")
    assert ('pip install ".[cuda12]"' in caplog.text) == warns


def test_the_time_left_is_logged_once_and_leaves_out_compiling(monkeypatch, caplog):
    caplog.set_level(logging.INFO, "capsjax")
    now = 0.0
    monkeypatch.setattr("capsjax.training.monitor.time.monotonic", lambda: now)
    with Monitor(1030) as monitor:
        monitor.begin("scratch")
        for now in (500.0, 510.0, 520.0, 530.0, 540.0):  # noqa: B007
            monitor.advance(10)
    assert caplog.messages == ["At the present pace (scratch), training has about 17 minutes left."]
