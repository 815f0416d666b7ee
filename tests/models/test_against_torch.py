"""Each paper's model against the stored outputs of its PyTorch twin. PyTorch is not needed.

`python -m benchmarks.agreement --store` writes those outputs again.
"""

import json

import numpy as np
import pytest

from benchmarks.agreement import TWIN_OUTPUTS, capsjax_summary
from benchmarks.cases import CASES


@pytest.mark.parametrize("name", CASES)
def test_the_loss_and_every_gradient_agree(name):
    actual, expected = capsjax_summary(name), json.loads(TWIN_OUTPUTS.read_text())[name]
    assert actual.keys() == expected.keys()
    assert actual.pop("loss") == pytest.approx(expected.pop("loss"), rel=1e-4)
    # A bias ahead of batch norm has no gradient but rounding error, which scales with the others.
    rounding = 1e-4 * max(norm for norm, *_ in expected.values())
    for path, summary in expected.items():
        tolerance = 1e-3 * summary[0] + rounding
        np.testing.assert_allclose(actual[path], summary, rtol=0, atol=tolerance, err_msg=path)
