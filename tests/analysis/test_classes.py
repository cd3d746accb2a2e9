import numpy as np
import pytest
from scipy.special import expit, ndtr

from rayfree.analysis.classes import Outcomes
from rayfree.calibration.odds import fitted_odds

RNG = np.random.default_rng(0)
TRUE = RNG.random(40_000) < 0.5
LOG_RATIO = RNG.normal(np.where(TRUE, 0.5, -0.5))  # of two unit Gaussians, one apart


def test_right_probabilities_have_the_known_auc_and_no_calibration_error():
    right, bold = (Outcomes(expit(factor * LOG_RATIO), TRUE) for factor in (1, 3))
    assert right.auc == bold.auc == pytest.approx(ndtr(0.5**0.5), abs=0.005)
    assert np.trapezoid(*right.roc()[::-1]) == pytest.approx(right.auc, abs=1e-3)
    assert (
        right.calibration_error < 2 * right.sampling_error < 0.02 and bold.calibration_error > 0.1
    )


def test_distorted_evidence_is_mended():
    evidence = np.column_stack([np.zeros(len(TRUE)), 2 * LOG_RATIO - 1])
    sharpness, doubt, offsets = fitted_odds(evidence, TRUE.astype(int), np.array([0.5, 0.5]))
    assert (sharpness, np.diff(offsets)[0]) == pytest.approx((0.5, 0.5), abs=0.04) and doubt < 0.15
    evidence[:, 1] = np.sinh(LOG_RATIO)
    assert fitted_odds(evidence, TRUE.astype(int), np.array([0.5, 0.5]))[:2] == pytest.approx(
        (1, 1), abs=0.2
    )
