"""The exact values against which `experiments.decisions` judges a day's staff."""

import pytest

from experiments import decisions, services
from experiments.day_chain import Day


def test_the_chain_of_a_day_gives_the_known_service_levels():
    truths = [services.CASES["a day"].truths[f"service_level.{p}"][0] for p in (1, 2, 3, 4)]
    assert [*decisions.SHORT_DAY.levels((3, 7, 9, 4))] == pytest.approx(truths, abs=1e-6)
    steady = Day([48.0], duration=1.0, service=1.0, patience=2.0, limit=1 / 3, most=50)
    assert steady.steady_level(48.0, 50) == pytest.approx(0.943019, abs=1e-6)


@pytest.mark.slow
def test_enumeration_finds_one_least_staff_for_the_short_day():
    least = tuple(decisions.short_day().optimum.values())
    assert decisions.SHORT_DAY.staffings(decisions.SHORT_DAY_TARGETS, sum(least)) == [least]
