"""Settings that the property tests share."""

import os

from hypothesis import HealthCheck, settings


def seeded(examples):
    """The same examples on every run. JAXPA_TEST_EFFORT=100 tries a hundred times as many."""
    return settings(
        max_examples=examples * int(os.environ.get("JAXPA_TEST_EFFORT", 1)),
        derandomize=True,
        database=None,
        deadline=None,
        suppress_health_check=[HealthCheck.too_slow],  # that depends on the machine's load
    )
