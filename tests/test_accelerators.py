"""What can be checked without one: lowering, bfloat16, rematerialisation, and the dry run."""

import dataclasses
import functools

import jax
import numpy as np
import pytest

from benchmarks import cases
from capsjax.cli import main
from capsjax.models import build_model
from capsjax.training import Recipe, Windows, cost, step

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
    assert "stablehlo.convolution" in text and "callback" not in text
    assert ("stablehlo.while" in text) == (name == "dilated_lstm")  # routing's loop is the CPU's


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
    assert cost.training_bytes(lean, TABLE) < 0.5 * cost.training_bytes(recipe, TABLE)
    tuned = dataclasses.replace(recipe, tuned_layers=("block_1",))
    assert cost.step_flops(tuned, TABLE) < 0.75 * cost.step_flops(recipe, TABLE)


def test_arithmetic_is_counted_through_loops():
    recipe = Recipe(build_model("lstm", 3, layers=1, units=8), 20, batch_size=5)
    lstm, head = 20 * 5 * (8 + 6 + 1) * 32, 5 * 8 * 3
    assert cost.step_flops(recipe, TABLE) == 2 * 3 * (lstm + head)


def test_a_dry_run_prints_the_plan_and_writes_nothing(tmp_path, capsys):
    fields = ("data.simulation.subjects=5", "model.routing_rounds=1", "resources.memory_gb=0.001")
    flags = [f"--workdir={tmp_path}/run", *(f"--config.{field}" for field in fields)]
    assert main(["train", "--config=demo", "--dry-run", *flags]) == 0
    heading, row, *_ = capsys.readouterr().out.splitlines()
    assert "GFLOP a step" in heading and "GB a subject" in heading
    assert row.split()[0] == "dilated_eff_caps" and "5 x (1 x 1)" in row
    assert not (tmp_path / "run").exists()
