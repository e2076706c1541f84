"""The calibration suite, held to the figures that the manual gives."""

import pytest

from tests import calibration

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("name", calibration.CASES)
def test_intervals_and_probabilities_come_true(name):
    figures = calibration.calibration(name)
    margin = 2 * figures["standard error"]
    # The prior on the sill of presence data suits stronger fields than that of the suite.
    highest = 0.99 if name.startswith("presence") else 0.97 + margin
    assert 0.93 - margin <= figures["coverage"] <= highest
    assert figures["CRPS ratio"] < 1.02
    assert figures["probability error"] < 0.06


@pytest.mark.parametrize("rows", [15, 60])
def test_the_intervals_of_coefficients_cover(rows):
    assert calibration.coefficient_coverage(rows).loc["intervals"].mean() >= 0.92
