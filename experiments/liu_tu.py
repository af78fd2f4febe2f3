"""Liu and Tu: the gradient of a GI/G/m queue, and its local function expression."""

import numpy as np

import jaxpa as pa

from .common import exp, figure, quick_mode, save, table

# θ, with the paper's T and dT/dθ.
TABLE_1 = [(50, 50.0479, 1.0053), (125, 131.5186, 1.280), (200, 310.8225, 5.3130)]
TABLE_2 = [(112.8379, 99.9247, 0.8856), (282.0948, 251.0248, 0.9199), (451.3517, 452.2253, 1.9291)]


def markovian(theta: float) -> pa.Queue:
    return pa.Queue(arrivals=exp(50), service=exp(theta), servers=5)


def general(theta: float) -> pa.Queue:
    return pa.Queue(
        arrivals=pa.Erlang(phases=3, mean=100), service=pa.Weibull(shape=2, scale=theta), servers=5
    )


def main(quick: bool) -> None:
    def solve(model: object, theta: float, method: str = "auto") -> tuple[pa.Estimate, pa.Estimate]:
        result = pa.estimate(
            model,
            parameters={"theta": theta},
            metrics=["sojourn_time"],
            method=method,
            replications=128 if quick else 4096,
        )
        return result.metrics["sojourn_time"], result.gradients["sojourn_time"]["theta"]

    rows = []
    for theta, time, slope in TABLE_1:
        ours, exact = solve(markovian, theta), solve(markovian, theta, "exact")
        rows.append([theta, str(time), ours[0], exact[0], str(slope), ours[1], exact[1]])
    table("M/M/5", ["θ", "T, paper", "T", "T, exact", "dT/dθ, paper", "dT/dθ", "dT/dθ, exact"], rows)
    rows = [
        [str(theta), str(time), ours[0], str(slope), ours[1]]
        for theta, time, slope in TABLE_2
        for ours in [solve(general, theta)]
    ]
    table(
        "Erlang-3 gaps, Weibull service, five servers", ["θ", "T, paper", "T", "dT/dθ, paper", "dT/dθ"], rows
    )

    expression = pa.local_expression(markovian(200.0), "service.mean", length=30)
    low, high = expression.interval
    grid = np.linspace(low - 6 * (high - low), high + 6 * (high - low), 60).clip(1)
    fresh = [pa.sample_paths(markovian(theta), length=30)["sojourn"].mean() for theta in grid]
    drawing, axes = figure()
    axes.plot(grid, fresh - expression(grid), ".-")
    axes.axvspan(low, high, alpha=0.2, label="where it is exact")
    axes.set(
        xlabel="θ", ylabel="simulation less expression", title="The local expression at θ = 200, 30 customers"
    )
    axes.legend()
    save(drawing, "local_expression")


if __name__ == "__main__":
    main(quick_mode(__doc__))
