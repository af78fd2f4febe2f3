"""What is asked of the metrics: an objective, and the targets that constraints set for them."""

from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..analysis.intervals import Sample
from ..analysis.quantiles import quantile_named
from ..analysis.study import Objective, Study
from ..core.arrays import Real
from ..core.errors import InputError, unknown
from ..core.expressions import Expression, comparisons, linear_constraint
from ..estimators.outputs import metrics_of, usual_metrics
from ..models.base import Model
from ..models.timing import check_needs_no_horizon

Named = Mapping[str, Real]  # metrics and parameters together


class Target(NamedTuple):
    """One comparison of a constraint that names a metric."""

    text: str
    measured: Expression
    bound: Expression
    sign: int  # 1 if the measured side may be at most the bound, and -1 if at least
    equal: bool
    two_sided: bool  # whether the bound holds a metric too, so that their difference is what is measured

    def value(self, named: Named) -> Real:
        return self.measured(named) - self.bound(named) if self.two_sided else self.measured(named)

    def limit(self, named: Named) -> Real:
        return 0.0 if self.two_sided else self.bound(named)

    def excess(self, named: Named) -> Real:
        """At most 0 where it is met."""
        return self.sign * (self.measured(named) - self.bound(named))


class MetricNames:
    """Which names are a model's metrics, quantiles included, beside some parameters."""

    def __init__(self, model: Model, parameters: Collection[str], more: Collection[str] = ()) -> None:
        self.model, self.parameters = model, list(parameters)
        # A parameter hides a metric that comes only by name, since it may be the older of the two.
        self._ratios, hidden = metrics_of(model), {*parameters} - usual_metrics(model).keys()
        self.means = [name for name in dict.fromkeys([*self._ratios, *more]) if name not in hidden]

    def is_quantile(self, name: str) -> bool:
        return name not in self.means and bool(quantile_named(name, self.model, self._ratios))

    def of(self, expression: Expression) -> list[str]:
        """The metrics in an expression, whose other names must be parameters."""
        found = [name for name in expression.names if name in self.means or self.is_quantile(name)]
        known = [*self.means, *self.parameters, *found]
        check_needs_no_horizon(self.model, expression.names, known)
        expression.check(known, "metric or parameter")
        return found


def read_constraints(study: Study, names: MetricNames) -> tuple[list[str], list[Target]]:
    """Those that are linear in the parameters, and the targets of the others."""
    linear, targets = [], []
    for text in study.constraints:
        compared = comparisons(text)
        if not any(names.of(side) for small, large, _ in compared for side in (small, large)):
            linear_constraint(text, list(study.parameters), study.fixed)
            linear.append(text)
            continue
        for small, large, equal in compared:
            if names.of(small):
                targets.append(Target(text, small, large, 1, equal, two_sided=bool(names.of(large))))
            elif names.of(large):
                targets.append(Target(text, large, small, -1, equal, two_sided=False))
            else:
                raise InputError(
                    f"a part of constraint {text!r} holds no metric; make it a constraint of its own"
                )
    return linear, targets


class _Recorder(dict[str, Real]):
    """Learns which metrics a Python objective reads."""

    def __init__(self, names: MetricNames) -> None:
        super().__init__()
        self.names = names

    def __missing__(self, name: str) -> Real:
        if name not in self.names.means and not self.names.is_quantile(name):
            raise unknown("metric", name, self.names.means)
        return self.setdefault(name, jnp.ones(()))


class Goals:
    def __init__(self, study: Study) -> None:
        if (study.minimize is None) == (study.maximize is None):
            raise InputError(
                'give exactly one of minimize and maximize, such as [objective] minimize = "sojourn_time"'
            )
        if not study.parameters:
            raise InputError(
                "there is nothing to optimize; give a parameter that is a real number, or one with integer = true"
            )
        self.sign = 1 if study.maximize is None else -1
        self.given = {**study.fixed, **{name: each.value for name, each in study.parameters.items()}}
        names = MetricNames(study.model, self.given)
        self._read_objective(study.minimize if study.maximize is None else study.maximize, names)
        self.linear, self.targets = read_constraints(study, names)
        sides = [side for target in self.targets for side in (target.measured, target.bound)]
        self.metrics = list(
            dict.fromkeys([*self.in_objective, *(m for side in sides for m in names.of(side))])
        )
        self.quantiles = [name for name in self.metrics if names.is_quantile(name)]
        if not self.metrics:
            raise InputError(
                f"the objective ({self.text}) holds no metric; choose from: {', '.join(names.means)}"
            )
        self._with_weights = jax.jit(lambda *both: (self._vector(*both), jax.jacfwd(self._vector)(*both)))

    def _read_objective(self, objective: Objective | None, names: MetricNames) -> None:
        if callable(objective):
            recorder = _Recorder(MetricNames(names.model, ()))  # its two dicts keep the names apart
            objective(recorder, self.given)
            self._objective, self.in_objective, self.text = objective, list(recorder), "a Python function"
        elif isinstance(objective, str):
            expression = Expression(objective)
            self._objective = lambda metrics, parameters: expression({**parameters, **metrics})
            self.in_objective, self.text = names.of(expression), objective
        else:
            raise InputError(f"the objective {objective!r} must be an expression in quotes, or a function")

    def objective(self, metrics: Named, parameters: Named) -> Real:
        """As the user wrote it. Parameters that are left out have the study's values."""
        return self._objective(metrics, {**self.given, **parameters})

    def vector(self, metrics: Named, parameters: Named) -> Float[Array, " goal"]:
        """What is to be minimized, and then each target's excess."""
        named = {**self.given, **parameters, **metrics}
        excesses = [target.excess(named) for target in self.targets]
        return jnp.array([self.sign * self.objective(metrics, parameters), *excesses], float)

    def _vector(self, means: Float[Array, " metric"], parameters: Named) -> Float[Array, " goal"]:
        return self.vector(dict(zip(self.metrics, means, strict=True)), parameters)

    def _linearized(
        self, metrics: Mapping[str, Sample], parameters: Mapping[str, float]
    ) -> tuple[Float[np.ndarray, " goal"], Float[np.ndarray, "goal metric"], Float[np.ndarray, " metric"]]:
        means = np.array([metrics[name].means[0] for name in self.metrics])
        values, weights = self._with_weights(means, {name: float(x) for name, x in parameters.items()})
        return np.asarray(values), np.asarray(weights), means

    def sample(self, metrics: Mapping[str, Sample], parameters: Mapping[str, float]) -> Sample:
        """The `vector` with its influences, from those of the metrics' values."""
        values, weights, _ = self._linearized(metrics, parameters)
        samples = [metrics[name] for name in self.metrics]
        return Sample(values, combined(samples, weights), max(sample.fitted for sample in samples))

    def sizes(
        self, metrics: Mapping[str, Sample], parameters: Mapping[str, float]
    ) -> Float[np.ndarray, " goal"]:
        """The metrics' part of each entry of the `vector`, which a constant added to it does not change."""
        values, weights, means = self._linearized(metrics, parameters)
        sizes = np.abs(weights * means).sum(axis=1)
        return np.where(sizes > 0, sizes, np.abs(values))


def combined(
    samples: Sequence[Sample], weights: Float[np.ndarray, "goal metric"]
) -> Float[np.ndarray, "unit goal"]:
    """The influences on weighted sums of the samples' values.

    Quantiles have units of their own, so their covariance with a mean is unknown, and is taken at its worst.
    """
    counts = np.array([len(sample.influence) for sample in samples])
    columns = np.zeros((counts.min(), len(samples)))
    for i, sample in enumerate(samples):
        np.add.at(columns[:, i], np.arange(counts[i]) % counts.min(), sample.influence[:, 0])
    used = weights != 0
    mixed = used[:, counts == counts.min()].any(axis=1) & used[:, counts > counts.min()].any(axis=1)
    # An undefined metric must not spread to the goals that do not read it.
    return np.where(used, columns[:, None] * weights, 0).sum(axis=-1) * np.where(mixed, np.sqrt(2), 1)
