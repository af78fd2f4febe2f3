"""Central differences from separate runs of each shifted model, on the program that gives values.

In one kernel the shifted models would share the step's draws. A model with counted sources has none to share, and
with dozens of servers they are a small part of the work. So this compiles less, and a large state stays in cache.
"""

import dataclasses
from collections.abc import Sequence

import numpy as np

from ..core import tree
from ..estimators.methods import VALUES_ONLY
from ..models import rows
from ..models.rebuilt import unwrapped
from .jobs import InUnits, Job, Totals


def runs_apart(job: Job) -> bool:
    model = unwrapped(job.model)
    has_long_row = model.most_in_service() > rows.SHORT and model.difference_step() is not None
    return job.spec.method.traits.shifted and (has_long_row or bool(job.model.counted_sources()))


def nominal(job: Job) -> Job:
    spec = dataclasses.replace(job.spec, method=VALUES_ONLY, supports=())
    return dataclasses.replace(job, spec=spec, tangents=job.tangents[:0], steps=None)


def parts(job: Job) -> list[Job]:
    """The nominal job, those that step forward, and those that step back."""
    assert job.steps is not None
    values = np.array([float(value) for value in tree.inputs(job.model).values()])
    forward, backward = job.steps[:, :, None] * job.tangents[None]
    models = [
        tree.fill(job.model, row.tolist()) for row in (values, *(values + forward), *(values - backward))
    ]
    return [InUnits.of(dataclasses.replace(nominal(job), model=model), job.units()) for model in models]


def joined(job: Job, found: Sequence[Totals]) -> Totals:
    """What one kernel would have given, from the totals of the `parts`."""
    assert job.steps is not None
    centre, *shifted = found
    above, below = np.split(np.concatenate([each.sums for each in shifted], axis=-1), 2, axis=-1)
    slopes = (above - below) / job.steps.sum(axis=0)
    slopes[:, job.outputs().stop :] = 0  # the controls and the congestion have no derivative
    sums = np.concatenate([centre.sums, slopes], axis=-1)
    return centre._replace(sums=sums, seconds=sum(each.seconds for each in found))
