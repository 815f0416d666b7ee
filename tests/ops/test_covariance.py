"""The matrix logarithm in JAX: its values, its gradient, and that many at once return."""

import subprocess
import sys

import jax
import numpy as np
import scipy.linalg

from capsjax.ops.covariance import logarithm

# XLA sizes its pool of threads by NPROC, so the test is the same on any machine.
AT_ONCE = """
import os
os.environ["NPROC"] = "2"
from concurrent.futures import ThreadPoolExecutor
import jax, numpy as np
from capsjax.ops.covariance import band_covariances, tangent

def features(windows):
    bands = band_covariances(windows, 1000, (0.03, 0.2, 0.45, 1.0), 0.1)
    return tangent(bands, np.eye(16, dtype=np.complex64), 1.0)

windows = np.random.default_rng(0).normal(size=(2, 256, 200, 16)).astype(np.float32)
compiled, mapped = jax.jit(features), jax.pmap(jax.vmap(features))
with ThreadPoolExecutor(4) as threads:
    list(threads.map(lambda _: np.asarray(compiled(windows)), range(4)))
np.asarray(mapped(windows))
"""


def test_logarithms_from_several_threads_or_devices_all_return():
    subprocess.run([sys.executable, "-c", AT_ONCE], check=True, timeout=120)


def test_the_logarithm_is_scipys_and_has_a_gradient_under_vmap():
    roots = np.random.default_rng(0).normal(size=(2, 3, 4, 8)).astype(np.float32)
    matrices = roots @ roots.mT
    expected = [[scipy.linalg.logm(matrix.astype(float)) for matrix in row] for row in matrices]
    np.testing.assert_allclose(jax.vmap(logarithm)(matrices), expected, atol=1e-4)
    # The trace of the logarithm is the log determinant, whose gradient is the inverse.
    slope = jax.vmap(jax.grad(lambda some: logarithm(some).trace(axis1=1, axis2=2).sum()))
    np.testing.assert_allclose(slope(matrices), np.linalg.inv(matrices), atol=1e-3)
