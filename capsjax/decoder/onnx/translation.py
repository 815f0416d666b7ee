"""Turns a JAX function of one window into a graph for any number of them.

jax2onnx would do this job, but it does not install beside JAX 0.7.2 and Flax 0.11, which Colab has.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.experimental
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal

from capsjax import ops
from capsjax.decoder.onnx import complex_parts, primitives
from capsjax.decoder.onnx.graph import Graph, Tensor, Value, onnx, shaped

_CALLS = ("jit", "closed_call", "custom_jvp_call", "custom_vjp_call")
_CHECKPOINTS = ("checkpoint", "remat2")


def to_graph(function: Callable[..., Any], *arguments: Tensor) -> Any:
    """Traces `function`, and returns ONNX's graph from `arguments` to its named results.

    Raises:
        UnsupportedError: If the function uses a primitive that has no rule.
    """
    graph = Graph([*arguments])
    home: Any = jax if hasattr(jax, "enable_x64") else jax.experimental  # it moved in JAX 0.8
    # ONNX has a convolution of its own, and the fast paths for a CPU are made for XLA.
    with home.enable_x64(False), jax.numpy_rank_promotion("allow"), ops.implementation("native"):
        results = _traced(graph, function, [*arguments])
    outputs = []
    for name, x in results.items():
        outputs += graph.node("Identity", [graph.batched(x)], [Tensor(name, x.shape, x.dtype)])
    whole = graph.finished("decoder", outputs)
    whole.initializer.extend(onnx.numpy_helper.from_array(x, n) for n, x in graph.constants.items())
    return whole


def _traced(graph: Graph, function: Callable[..., Any], operands: list[Any]) -> Any:
    """Adds the nodes that compute a JAX function, and returns its result."""
    varying = {n: x for n, x in enumerate(operands) if not isinstance(x, np.ndarray)}
    jaxpr, result = jax.make_jaxpr(
        lambda traced: function(*(traced.get(n, x) for n, x in enumerate(operands))),
        return_shape=True,
    )(jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), varying))
    results = _run(graph, jaxpr, jax.tree.leaves(varying))
    return jax.tree.unflatten(jax.tree.structure(result), results)


def _run(graph: Graph, closed: ClosedJaxpr, arguments: Sequence[Any]) -> list[Any]:
    """Interprets a jaxpr. What depends only on the weights is computed now, and stored."""
    jaxpr = closed.jaxpr
    values = dict(zip(jaxpr.constvars, map(np.asarray, closed.consts), strict=True))
    values |= zip(jaxpr.invars, arguments, strict=True)

    def read(var: Any) -> Any:
        aval = var.aval
        return np.asarray(var.val, aval.dtype) if isinstance(var, Literal) else values[var]

    for eqn in _needed(closed):
        results = _apply(graph, eqn, [read(var) for var in eqn.invars])
        values |= zip(eqn.outvars, results, strict=True)
    return [read(var) for var in jaxpr.outvars]


def _needed(closed: ClosedJaxpr) -> list[JaxprEqn]:
    """Leaves out what no result depends on, such as a capsule network's reconstruction."""
    wanted, needed = set(map(id, closed.jaxpr.outvars)), []
    for eqn in reversed(closed.jaxpr.eqns):
        if wanted.intersection(map(id, eqn.outvars)):
            wanted.update(map(id, eqn.invars))
            needed.append(eqn)
    return needed[::-1]


def _apply(graph: Graph, eqn: JaxprEqn, operands: list[Any]) -> list[Any]:
    name, params = eqn.primitive.name, eqn.params
    if name == "jit" and params["name"] == "matrix_logarithm":
        return [_traced(graph, complex_parts.matrix_logarithm, operands)]
    if name in _CALLS:
        return _run(graph, params.get("jaxpr") or params["call_jaxpr"], operands)
    if name in _CHECKPOINTS:
        return _run(graph, ClosedJaxpr(params["jaxpr"], ()), operands)
    if name == "cond" and isinstance(operands[0], np.ndarray):
        return _run(graph, params["branches"][int(operands[0])], operands[1:])
    if all(isinstance(x, np.ndarray) for x in operands):
        return primitives.evaluate(eqn, operands)
    results: list[Any] = [var.aval for var in eqn.outvars]
    if not any(result.size for result in results):
        return [np.zeros(result.shape, result.dtype) for result in results]
    if name == "scan":
        return _scan(graph, eqn, operands)
    if any(map(complex_parts.is_complex, operands + results)):
        return [_traced(graph, functools.partial(complex_parts.by_parts, eqn), operands)]
    if steps := primitives.IN_SIMPLER_STEPS.get(name):
        return [_traced(graph, functools.partial(steps, **params), operands)]
    return primitives.translate(graph, eqn, operands)


def _scan(graph: Graph, eqn: JaxprEqn, operands: list[Value]) -> list[Tensor]:
    params = eqn.params
    if "ft_in" in params:  # newer versions of JAX group the operands, in place of counting them
        fixed, carried, _ = map(len, params["ft_in"].unpack())
    else:
        fixed, carried = params["num_consts"], params["num_carry"]
    if not (scanned := len(operands) - fixed - carried):  # a `fori_loop`, such as routing's rounds
        if len(eqn.outvars) > carried:
            raise primitives.UnsupportedError("scan without inputs")
        state: list[Any] = operands[fixed:]
        for _ in range(params["length"]):
            state = _run(graph, params["jaxpr"], [*operands[:fixed], *state])
        return state
    inputs = [graph.batched(x) for x in operands[fixed:]]
    steps = [*inputs[:carried], *(shaped(x, x.shape[1:]) for x in inputs[carried:])]
    body = dataclasses.replace(graph, inputs=[*map(graph.tensor, steps)], nodes=[])
    results = _run(body, params["jaxpr"], [*operands[:fixed], *body.inputs])
    step = body.finished("step", [body.add("Identity", [body.batched(x)], x) for x in results])
    outputs = [graph.tensor(var.aval) for var in eqn.outvars]
    attributes = {"body": step, "num_scan_inputs": scanned}
    for side, count in (("input", scanned), ("output", len(outputs) - carried)):
        if count:
            attributes[f"scan_{side}_axes"] = [1] * count
            attributes[f"scan_{side}_directions"] = [int(params["reverse"])] * count
    return graph.node("Scan", inputs, outputs, **attributes)
