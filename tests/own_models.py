"""The models of docs/your-own-model.md, and faulty relatives of them."""

import jax.numpy as jnp

import jaxpa as pa


class Inventory(pa.Model):
    demand: pa.Distribution
    capacity: float
    target: float

    def init(self):
        return 0.0

    def step(self, shortfall, draws):
        shortfall = pa.later(0.0, shortfall + draws["demand"] - self.capacity)
        stock = self.target - shortfall
        return shortfall, {"cost": pa.later(stock, -9 * stock)}


class InventoryWithRule(Inventory):
    def perturb(self, shortfall, draws, outputs, d):
        excess = shortfall + draws["demand"] - self.capacity
        dshortfall = jnp.where(excess > 0, d.state + d.draws["demand"] - d.model.capacity, 0.0)
        slope = jnp.where(self.target >= pa.later(0.0, excess), 1.0, -9.0)
        return dshortfall, {"cost": slope * (d.model.target - dshortfall)}


class WrongRule(InventoryWithRule):
    def perturb(self, shortfall, draws, outputs, d):
        return super().perturb(shortfall, draws, outputs, d._replace(state=0.999 * d.state))


class StockoutFine(Inventory):
    """A fixed fine for each day out of stock makes the path jump."""

    def step(self, shortfall, draws):
        shortfall, outputs = super().step(shortfall, draws)
        return shortfall, {"cost": outputs["cost"] + 200.0 * (shortfall > self.target)}


def inventory(kind=InventoryWithRule, target=30.0):
    return kind(demand=pa.Exponential(mean=8.0), capacity=10.0, target=target)
