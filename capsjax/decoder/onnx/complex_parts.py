"""Complex numbers and matrix logarithms in real arithmetic, since ONNX has neither.

Each function here is traced in place of the step that it stands for.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn
from jaxtyping import Array, Float

from capsjax.decoder.onnx.primitives import UnsupportedError

_LINEAR = (
    *("add", "sub", "neg", "reduce_sum", "select_n", "broadcast_in_dim", "reshape", "squeeze"),
    *("transpose", "slice", "gather", "concatenate", "stack"),
)
_TERMS = 8  # of a Taylor series on [0, 1]
_DOUBLINGS = 27
_RESOLUTION = 2e-7  # of a matrix's norm: float32 cannot tell a smaller eigenvalue from 0


class Parts(NamedTuple):
    real: Any
    imag: Any


def is_complex(x: Any) -> bool:
    return isinstance(x, Parts) or x.dtype.kind == "c"


def by_parts(eqn: JaxprEqn, *operands: Any) -> Any:
    """Computes an equation that takes or gives complex numbers."""
    name, x, y = eqn.primitive.name, operands[0], operands[-1]
    params: dict = eqn.params | dict.fromkeys(
        eqn.params.keys() & {"preferred_element_type", "out_dtype"}
    )

    def bind(*arrays: Any) -> Any:
        return eqn.primitive.bind(*arrays, **params)

    match name:
        case "real" | "imag":
            return getattr(x, name)
        case "complex":
            return Parts(*jnp.broadcast_arrays(x, y))
        case "conj":
            return Parts(x.real, -x.imag)
        case "abs":
            return jnp.sqrt(x.real**2 + x.imag**2)
        case "convert_element_type" if params["new_dtype"].kind == "c":
            return Parts(x.real, x.imag)
        case "mul" | "dot_general":
            real = bind(x.real, y.real) - bind(x.imag, y.imag)
            return Parts(real, bind(x.real, y.imag) + bind(x.imag, y.real))
        case "div" if isinstance(y, np.ndarray) and not y.imag.any():
            return Parts(x.real / y.real, x.imag / y.real)
        case "fft" if params["fft_type"] == lax.FftType.RFFT and len(params["fft_lengths"]) == 1:
            dft = np.fft.rfft(np.eye(x.shape[-1]))
            return Parts(x @ dft.real, x @ dft.imag)
        case _ if name in _LINEAR:  # an operand that is not complex is an index or a condition
            pairs = [(a.real, a.imag) if is_complex(a) else (a, a) for a in operands]
            return Parts(*(bind(*parts) for parts in zip(*pairs, strict=True)))
    raise UnsupportedError(name)


def matrix_logarithm(matrices: Any, floor: float) -> Any:
    """Computes `ops.covariance.logarithm`. A + iB multiplies as [[A, -B], [B, A]] does."""
    if not isinstance(matrices, Parts):
        return _series(matrices, floor)
    (real, imag), size = matrices, matrices.real.shape[-1]
    logarithm = _series(jnp.block([[real, -imag], [imag, real]]), floor)
    return Parts(logarithm[..., :size, :size], logarithm[..., size:, :size])


def _series(matrices: Float[Array, "*sets n n"], least: float) -> Float[Array, "*sets n n"]:
    """Returns log(M + least) for positive semi-definite matrices M, from 33 matrix products.

    With z(x) = 1 - exp(-x), the sum of z(2ᵏ x) - z(2ᵏ) over all whole k is log₂ x, to within 3e-6:
    it is Frullani's integral by the trapezium rule. M is scaled to a norm of 1, so that the terms
    up to k = 0 are a short Taylor series. Each later one is a product, as z(2x) = z(x) (2 - z(x)).
    """
    identity = np.eye(matrices.shape[-1])
    norm = jnp.sqrt(jnp.square(matrices).sum(axis=(-2, -1), keepdims=True))
    # An eigenvalue that rounding had made negative would grow without bound.
    floor = jnp.maximum(least, _RESOLUTION * norm)
    scale = norm + floor
    x = ((matrices + matrices.mT) / 2 + floor * identity) / scale

    power = z = x
    total = 2 * x
    for order in range(2, _TERMS + 1):
        power = power @ x
        coefficient = -((-1) ** order) / math.factorial(order)
        z, total = z + coefficient * power, total + coefficient / (1 - 2**-order) * power
    for _ in range(_DOUBLINGS - 1):
        z = z @ (2 * identity - z)
        total = total + z
    total_at_one = sum(-math.expm1(-(2.0**k)) for k in range(-60, _DOUBLINGS))
    return math.log(2) * (total - total_at_one * identity) + jnp.log(scale) * identity
