import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from capsjax import ops
from capsjax.errors import InputError
from capsjax.ops.cpu.switch import plain_or_fast
from capsjax.training.hardware.compiling import UNOPTIMISED, compiled_at

OPERATIONS = {
    "convolve": (ops.convolve, [(2, 9, 2), (3, 2, 2)]),
    "lstm": (ops.lstm, [(4, 2, 2), (2, 12), (3, 12), (12,)]),
    "routing": (lambda *a: ops.routing_by_agreement(*a)[0], [(8, 300, 2), (2, 2, 2, 300)]),
    "dropout": (lambda x: ops.dropout(jax.random.key(0), x, 0.5), [(8,)]),
}


def is_fast(x):
    return plain_or_fast(jnp.zeros_like, jnp.ones_like, x)


@pytest.mark.parametrize(
    "compiled", [jax.jit, jax.pmap, lambda f: compiled_at(UNOPTIMISED, jax.pmap(f))]
)
def test_a_compiled_program_follows_the_switch(compiled):
    program, x = compiled(is_fast), np.ones(2, "f")
    with ops.implementation("fast"):
        assert program(x).all() and program(x).all()  # a second call takes JAX's short cut
        with ops.implementation("plain"):
            assert not program(x).any()
        assert program(x).all()


@pytest.mark.parametrize("name", OPERATIONS)
def test_accelerators_get_the_plain_operations_whatever_the_switch(name):
    function, shapes = OPERATIONS[name]
    gradient = jax.jit(jax.grad(lambda arrays: function(*arrays).sum()))

    def has_fast_path(implementation, platform):
        with ops.implementation(implementation):
            traced = gradient.trace([jnp.ones(shape) for shape in shapes])
            return "inlineable" in traced.lower(lowering_platforms=(platform,)).as_text()

    assert has_fast_path("fast", "cpu") and not has_fast_path("plain", "cpu")
    assert not has_fast_path("fast", "cuda") and not has_fast_path("fast", "tpu")


def test_the_environment_sets_the_switch_and_a_wrong_name_is_refused():
    def chosen(value):
        code = "from capsjax.ops.cpu import switch; print(switch.chosen_implementation())"
        environment = os.environ | {"CAPSJAX_OPS": value}
        done = subprocess.run([sys.executable, "-c", code], env=environment, capture_output=True)
        return (done.stdout + done.stderr).decode()

    assert chosen("plain") == "plain\n"
    assert "CAPSJAX_OPS named 'slow'; choose from fast, plain, native." in chosen("slow")
    with pytest.raises(InputError, match="did you mean 'plain'"), ops.implementation("plan"):
        pass
