"""What becomes of one customer who may be lost or give up."""

from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp

from ...core.arrays import Real, Truth
from ...core.numerics import earlier
from ..base import Outputs

if TYPE_CHECKING:
    from .model import Queue


class Visit(NamedTuple):
    """Times count from the arrival. They are 0 for one who is not let in."""

    admitted: Truth
    served: Truth
    delayed: Truth
    wait: Real
    sojourn: Real

    @classmethod
    def of(cls, admitted: Truth, offered: Real, service: Real, patience: Real | None, slack: Real) -> "Visit":
        """`offered` is the wait for a server. Two times within `slack` are one, but for rounding."""
        served = admitted if patience is None else admitted & (offered <= patience + slack)
        wait = jnp.where(admitted, offered if patience is None else earlier(offered, patience), 0.0)
        return cls(
            admitted, served, admitted & (offered > slack), wait, wait + jnp.where(served, service, 0.0)
        )

    def outputs(self, queue: "Queue", slack: Real) -> Outputs:
        counts = {"admitted": self.admitted, "served": self.served, "delayed": self.delayed}
        if queue.wait_limit is not None:
            soon = self.wait <= queue.wait_limit + slack
            counts |= {"late": jnp.logical_not(soon), "in_time": self.served & soon}
        found = {name: jnp.where(count, 1.0, 0.0) for name, count in counts.items()}
        abandoned = found["admitted"] - found["served"]
        return found | {"abandoned": abandoned, "wait": self.wait, "sojourn": self.sojourn}
