"""Two ways to fit more on an accelerator: products in bfloat16, and recomputed activations."""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
from flax import linen as nn
from jax.ad_checkpoint import checkpoint_name

from capsjax.models.layers import Convolution
from capsjax.models.recurrent import LSTMLayer

PRECISIONS = ("float32", "bfloat16")

_COSTLY = "costly"


def costly_layers_in(precision: str) -> contextlib.AbstractContextManager[None]:
    """Returns a context in which convolutions and LSTMs multiply in `precision`.

    All else stays in float32.
    """

    def intercept(method: Callable[..., Any], args: Any, kwargs: Any, context: Any) -> Any:
        if (
            isinstance(context.module, Convolution | LSTMLayer)
            and context.method_name == "__call__"
        ):
            return checkpoint_name(method(args[0].astype(precision), *args[1:], **kwargs), _COSTLY)
        return method(*args, **kwargs)

    return nn.intercept_methods(intercept)


def rematerialised(loss: Callable[..., Any]) -> Callable[..., Any]:
    """Wraps `loss` so that its backward pass keeps only convolutions' and LSTMs' outputs.

    The other activations are computed again.
    """
    return jax.checkpoint(loss, policy=jax.checkpoint_policies.save_only_these_names(_COSTLY))
