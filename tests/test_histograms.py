"""Histograms hold exactly the observations of the sample paths, each in its section."""

import numpy as np
import pytest
from helpers import exp

import jaxpa as pa
from jaxpa.engine import histograms
from jaxpa.engine.runner import Runner


@pytest.mark.parametrize("replications", [pytest.param(1, marks=pytest.mark.slow), 19])
def test_sections_equal_those_of_the_paths(replications, monkeypatch, x64):
    monkeypatch.setattr(histograms, "_TURN_STEPS", 100)  # turns end inside blocks, sections and the warm-up
    queue, skipped, steps = pa.Queue(arrivals=exp(1.0), service=exp(0.9), capacity=4), 130, 403
    middle = int(histograms.bin_of(2.0))
    survey = histograms.Survey(
        queue, "sojourn", "admitted", middle, replications, skipped, steps, 0, "float64"
    )
    found = histograms.summarize(survey, Runner(progress=False), lambda whole: whole, None)

    paths = pa.sample_paths(queue, length=skipped + steps, replications=replications)
    replication, step = np.nonzero(paths["admitted"][:, skipped:])
    x = paths["sojourn"][replication, skipped + step]
    starts = np.arange(1, 16) * replications // 16
    section = step * 16 // steps if replications == 1 else np.searchsorted(starts, replication, "right")
    expected = np.zeros_like(found)
    for power in range(3):
        np.add.at(expected[power], (section, histograms.bin_of(x) - middle + histograms.BINS.below), x**power)
    assert len(x) < replications * steps
    np.testing.assert_allclose(found, expected, rtol=1e-11)
