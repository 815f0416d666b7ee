"""Each paper's model against the benchmarks' PyTorch version, where PyTorch is installed."""

import pytest

from benchmarks.cases import CASES

pytest.importorskip("torch")


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_the_loss_and_every_gradient_agree(name):
    from benchmarks.agreement import disagreement

    assert max(disagreement(name, "cpu", batch=3)) < 1e-3
