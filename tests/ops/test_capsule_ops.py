import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import softmax

from capsjax import ops
from capsjax.ops.cpu import votes

CURVES = {
    "sabour": lambda r: r**2 / (1 + r**2),
    "mazzia": lambda r: 1 - np.exp(-r),
    "e_squash": lambda r: 1 - np.exp(-(r**2)),
    "early": lambda r: r**2 / (0.25 + r**2),
    "steep": lambda r: r**4 / (1 + r**4),
}


def plain_squash(vector):
    r = np.linalg.norm(vector)
    return vector / r * CURVES["sabour"](r)


def plain_votes(capsules, weights):
    return np.array([[u @ w for u, w in zip(capsules, row, strict=True)] for row in weights])


def plain_agreement(capsules, weights, rounds):
    """Procedure 1 of Sabour et al., for one example."""
    votes = plain_votes(capsules, weights)
    logits = np.zeros(votes.shape[:2])
    for _ in range(rounds):
        couplings = softmax(logits, axis=0)
        outputs = np.array([plain_squash(c @ v) for c, v in zip(couplings, votes, strict=True)])
        logits += [v @ output for v, output in zip(votes, outputs, strict=True)]
    return outputs, couplings


def plain_attention(capsules, weights, prior):
    votes = plain_votes(capsules, weights)
    scores = np.array([(v @ v.T).sum(axis=1) for v in votes]) / np.sqrt(votes.shape[-1])
    couplings = softmax(scores, axis=0) + prior
    return np.array([plain_squash(c @ v) for c, v in zip(couplings, votes, strict=True)]), couplings


def finite_difference(function, x):
    steps = 1e-6 * np.eye(x.size).reshape(-1, *x.shape)
    return np.reshape([(function(x + h) - function(x - h)) / 2e-6 for h in steps], x.shape)


@pytest.mark.parametrize("rounds", [1, 2, 3, "attention"])
def test_routing_values_and_gradients_equal_a_plain_loop(rounds):
    rng = np.random.default_rng(0)
    capsules, weights = rng.normal(0, 0.6, (2, 5, 2)), rng.normal(size=(3, 5, 2, 4))
    prior, cotangent = rng.normal(0, 0.1, (3, 5)), rng.normal(size=(2, 3, 4))

    def ours(capsules, weights):
        weights = weights.transpose(0, 3, 2, 1)
        if rounds == "attention":
            return ops.attention_routing(capsules, weights, jnp.asarray(prior))
        return ops.routing_by_agreement(capsules, weights, rounds)

    def plain(capsules, weights):
        route, last = (
            (plain_attention, prior) if rounds == "attention" else (plain_agreement, rounds)
        )
        return [np.array(x) for x in zip(*(route(u, weights, last) for u in capsules), strict=True)]

    for actual, expected in zip(
        jax.jit(ours)(capsules, weights), plain(capsules, weights), strict=True
    ):
        np.testing.assert_allclose(actual, expected, atol=1e-5)

    gradient = jax.jit(jax.grad(lambda *a: jnp.sum(ours(*a)[0] * cotangent), (0, 1)))
    expected = (
        finite_difference(lambda u: np.sum(plain(u, weights)[0] * cotangent), capsules),
        finite_difference(lambda w: np.sum(plain(capsules, w)[0] * cotangent), weights),
    )
    for actual, wanted in zip(gradient(capsules, weights), expected, strict=True):
        np.testing.assert_allclose(actual, wanted, atol=1e-4)


# A size of 3 saturates the softmax, and a batch of 67 is routed in two parts, one of them padded.
@pytest.mark.parametrize(("batch", "inputs", "size"), [(3, 7, 0.5), (3, 64, 3), (67, 9, 0.5)])
def test_the_cpus_routing_equals_the_plain_one(batch, inputs, size):
    rng = np.random.default_rng(0)
    arrays = [
        size * rng.normal(size=s).astype("f") for s in ((batch, inputs, 2), (5, 4, 2, inputs))
    ]

    def with_gradients(route, *arrays):
        routed, backward = jax.vjp(lambda *a: route(*a, 3, ops.SQUASHES["sabour"]), *arrays)
        cotangents = tuple(jnp.sin(jnp.arange(x.size)).reshape(x.shape) for x in routed)
        return *routed, *backward(cotangents)

    run = jax.jit(with_gradients, static_argnums=0)
    with ops.implementation("plain"):
        plain = run(ops.routing_by_agreement, *arrays)
    for actual, expected in zip(run(votes.route, *arrays), plain, strict=True):
        np.testing.assert_allclose(actual, expected, atol=1e-4 * np.abs(expected).max())


@pytest.mark.parametrize("name", ops.SQUASHES)
def test_a_squashed_length_rises_and_stays_below_one(name):
    lengths = np.geomspace(1e-3, 1e6, 200, dtype=np.float32)
    squashed = np.asarray(ops.length(ops.SQUASHES[name](jnp.outer(lengths, jnp.array([0.6, 0.8])))))
    distinct = lengths < 3  # beyond, some are one to the last bit of a float
    assert (np.diff(squashed[distinct]) > 0).all() and squashed[distinct].max() < 1
    assert (np.diff(squashed) > -1e-6).all() and squashed.max() < 1 + 1e-6


@pytest.mark.parametrize("name", ops.SQUASHES)
def test_squash_keeps_direction_and_follows_its_curve(name):
    rng = np.random.default_rng(0)
    directions = rng.normal(size=(50, 6))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    lengths = np.geomspace(1e-4, 1e3, 50)[:, None]
    squashed = ops.SQUASHES[name](jnp.asarray(directions * lengths))
    np.testing.assert_allclose(squashed, directions * CURVES[name](lengths), rtol=1e-4)


@pytest.mark.parametrize("function", [*ops.SQUASHES.values(), ops.length])
@pytest.mark.parametrize("size", [0.0, 1e-30, 1e-18, 1e-9, 1e6])
def test_gradients_are_finite_at_and_near_zero(function, size):
    assert np.isfinite(jax.jit(jax.jacrev(function))(jnp.full(4, size))).all()


def test_margin_loss_by_hand():
    lengths = jnp.array([[0.95, 0.05, 0.1], [0.5, 0.6, 0.3]])
    loss = ops.margin_loss(lengths, jnp.array([0, 0]))
    np.testing.assert_allclose(loss, [0, 0.4**2 + 0.5 * (0.5**2 + 0.2**2)], atol=1e-6)


@pytest.mark.parametrize("rate", [0.1, 0.5])
def test_dropout_keeps_the_mean_and_its_masks_are_uncorrelated(rate):
    ones = jnp.ones(2**18)
    first, second = (np.asarray(ops.dropout(jax.random.key(k), ones, rate)) for k in (0, 1))
    np.testing.assert_allclose(np.unique(first), [0, 1 / (1 - rate)], rtol=1e-6)
    assert np.mean(first == 0) == pytest.approx(rate, abs=0.005)
    for other in [second, *(np.roll(first, lag) for lag in (1, 2, 8, 64, 80, 4096, 65536))]:
        assert abs(np.corrcoef(first, other)[0, 1]) < 0.01
