"""The headline figures, on every recording with known spikes."""

import numpy as np
import pytest

from tools import accuracy, ground_truth

pytestmark = pytest.mark.skipif(
    not ground_truth.FOLDER.exists(), reason=f"the ground truth is not in {ground_truth.FOLDER}"
)


@pytest.mark.parametrize(
    ("infer", "target"),
    [(ground_truth.live(3), accuracy.LIVE_TARGET), (ground_truth.batch(), accuracy.BATCH_TARGET)],
    ids=["live", "batch"],
)
def test_the_gcamps_reach_their_target(infer, target):
    gcamps = [each for each in ground_truth.groups() if each.indicator in ground_truth.HEADLINE]
    scores = ground_truth.correlations(infer, gcamps)
    assert np.mean([np.mean(scores[name]) for name in ground_truth.HEADLINE]) >= target
