"""The command line's grammar. Values are checked by the library, so the rules stand in one place."""

import argparse
from typing import NoReturn

from .. import __version__


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"jaxpa: error: {message}; see `{self.prog} --help`\n")


def number(text: str) -> int | float:
    """Whole numbers stay exact, and 1e6 is allowed for one."""
    try:
        return int(text)
    except ValueError:
        return float(text)


def _output(command: argparse.ArgumentParser) -> None:
    group = command.add_argument_group("output")
    form = group.add_mutually_exclusive_group()
    form.add_argument("--json", action="store_true", help="print JSON instead of tables")
    form.add_argument("--csv", action="store_true", help="print CSV instead of tables")
    group.add_argument("--report", metavar="FILE.html", help="also write a self-contained page")


def _simulating(
    commands: "argparse._SubParsersAction[_Parser]", name: str, summary: str
) -> argparse.ArgumentParser:
    command = commands.add_parser(name, help=summary, description=summary)
    add = command.add_argument
    add("model", metavar="MODEL", help="a model file, or the name of an example")
    add(
        "--set",
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="change a parameter, or a path such as servers",
    )
    add("--metric", action="append", metavar="NAME", help="compute only this metric (repeatable)")
    add("--parameter", action="append", metavar="NAME", help="use only this parameter (repeatable)")
    add("--replications", type=number, metavar="N", help="independent runs (default 4096)")
    add("--length", type=number, metavar="N", help="what is measured in each run, after the warm-up")
    add("--warmup", type=number, metavar="N", help="makes the run finite; without it, the steady state")
    add(
        "--horizon",
        type=number,
        metavar="T",
        help="end each run at this clock time, in place of a length; a warm-up is then a time too",
    )
    add("--seed", type=number, metavar="N", help="default 0")
    add = command.add_argument_group("accuracy").add_argument
    add(
        "--precision",
        type=float,
        metavar="SHARE",
        help="run until each half-width is this share of its estimate",
    )
    add("--max-replications", type=number, metavar="N", help="the budget of --precision")
    add("--max-warmup", type=number, metavar="N", help="the budget of the search for a warm-up, in steps")
    add("--sampling", help="independent (default), antithetic or sobol")
    add("--control-variates", action="store_true", default=None, help="regress on the draws' known means")
    add("--mode", help="forward, reverse or auto (default), for IPA and autodiff")
    add("--difference-step", type=float, metavar="SHARE", help="the relative step of finite differences")
    add = command.add_argument_group("hardware").add_argument
    add("--dtype", help="float64 (default) or float32")
    add("--device", help="cpu, gpu, or one device such as gpu:1")
    add("--threads", type=number, metavar="N", help="default: one for each core")
    add("--tile", type=number, metavar="N", help="replications that advance together on a device")
    add("--checkpoint", metavar="DIR", help="save work there, and resume from it")
    add("--coordinator", metavar="HOST:PORT", help="process 0 of a cluster")
    add("--processes", type=number, metavar="N", help="the number of processes in the cluster")
    add("--process-index", type=number, metavar="I", help="this one's place in the cluster, from 0")
    add("--slurm", action="store_true", help="find those three from Slurm")
    _output(command)
    return command


def _fit(commands: "argparse._SubParsersAction[_Parser]") -> None:
    command = commands.add_parser(
        "fit", help="fit distributions, or a day's arrival rates, to a column of a log"
    )
    add = command.add_argument
    add("file", metavar="FILE", help="CSV, TSV, text in columns, or xlsx")
    add("--column", metavar="NAME", help="a name, or a position from 1")
    add("--start", metavar="NAME", help="a column to subtract, which gives durations")
    add("--date", metavar="NAME", help="a column of dates to join to the clock times")
    add("--timestamps", action="store_true", help="the column holds clock times; fit their gaps")
    add(
        "--unit",
        default="seconds",
        help="for dates and h:mm:ss: milliseconds, seconds (default), minutes, hours or days",
    )
    add(
        "--where",
        action="append",
        default=[],
        metavar="COLUMN=VALUE",
        help="keep only such rows (repeatable)",
    )
    add("--sheet", metavar="NAME", help="the sheet of a workbook")
    add("--encoding", help="the file's code page, if it is not found")
    add("--decimal", metavar="MARK", help="the decimal mark: . or ,")
    add("--date-order", metavar="ORDER", help="dmy, mdy or ymd")
    add(
        "--clock", metavar="FORM", help="1:30 is h:mm or m:ss; 0855 is hhmm, hhmmss, h.mm, or none (a number)"
    )
    add("--serial-dates", action=argparse.BooleanOptionalAction, help="numbers are a spreadsheet's days")
    add(
        "--fill-down",
        action=argparse.BooleanOptionalAction,
        help="a blank in a --where or --date column repeats the cell above",
    )
    add(
        "--no-check-totals",
        dest="check_totals",
        action="store_false",
        help="read a row that looks like a total as an observation",
    )
    add = command.add_argument_group("a day in periods").add_argument
    add("--periods", metavar="WIDTH", help="fit arrival rates in periods this wide: 30min, 1h, or a number")
    add("--opens", metavar="TIME", help="when the day begins, such as 07:30 (default: found from the log)")
    add("--closes", metavar="TIME", help="when it ends")
    add("--weekdays", metavar="DAYS", help="keep only these, such as mon-fri or sat,sun")
    add("--days", type=number, metavar="N", help="the open days in the log, if its rows do not tell")
    add("--day", metavar="LENGTH", help="for plain numbers: how long a day is (default: the log is one day)")
    add("--origin", metavar="TIME", help="for plain numbers: the time of day at 0, such as 07:30")
    add("--zone", metavar="NAME", help="the local time zone, such as Europe/Paris, for a log in another")
    _output(command)


def parser() -> argparse.ArgumentParser:
    root = _Parser(
        prog="jaxpa", description="Which knob of a queue, a line or a factory to turn, and how far."
    )
    root.add_argument("--version", action="version", version=f"jaxpa {__version__}")
    commands = root.add_subparsers(dest="command", required=True, metavar="COMMAND")
    methods = "auto (default), ipa, autodiff, likelihood_ratio, smoothed, finite_difference"
    run = _simulating(commands, "run", "metrics and gradients, with intervals")
    run.add_argument("--method", default="auto", help=f"{methods}, exact or none")
    _simulating(commands, "compare", "every estimator that applies, on the same draws, with a verdict")
    optimize = _simulating(commands, "optimize", "the best parameters, real or whole, under constraints")
    question = optimize.add_argument_group("question")
    add = question.add_mutually_exclusive_group().add_argument
    add("--minimize", metavar="EXPRESSION", help="the objective, in place of the model file's")
    add("--maximize", metavar="EXPRESSION", help="the same, to be made as large as it can be")
    question.add_argument(
        "--constraint",
        action="append",
        default=[],
        metavar="COMPARISON",
        help='one more than the model file has, such as "service_level >= 0.8" (repeatable)',
    )
    add = optimize.add_argument_group("search").add_argument
    add("--method", default="auto", help=f"{methods} or spsa")
    add("--iterations", type=number, metavar="N", help="default 600, and more if the search has not settled")
    add("--starts", type=number, metavar="N", help="search from N points, to find other optima (default 1)")
    add("--runs", type=number, metavar="N", help="independent searches, which give the interval (default 16)")
    add(
        "--batch", type=number, metavar="N", help="replications in each iteration (default 32; more on a GPU)"
    )
    add("--single-run", action="store_true", help="PARMSR: optimize along one unbroken path")
    add(
        "--update-every",
        type=number,
        metavar="L",
        help="with --single-run: departures between updates (default 1)",
    )
    add(
        "--gain", type=float, metavar="C", help="with --single-run: the k-th step is C / k times the gradient"
    )
    sweep = _simulating(commands, "sweep", "a grid of values on the same draws")
    sweep.add_argument(
        "--vary",
        action="append",
        required=True,
        metavar="NAME=LOW:HIGH:COUNT",
        help="or NAME=1:5, or NAME=1,2,8",
    )
    sweep.add_argument("--method", default="auto", help=f"{methods}, exact or none")
    _fit(commands)
    examples = commands.add_parser("examples", help="list the examples, or print one")
    examples.add_argument("name", nargs="?", metavar="NAME")
    return root
