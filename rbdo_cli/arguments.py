"""The command's arguments and help."""

import argparse
from importlib import metadata

from rbdo_cli.tables.limits import MOST_BYTES, MOST_COLUMNS, MOST_ROWS

_LINE_SAMPLERS = "line_sampling", "directional_sampling"
SAMPLERS = "monte_carlo", "importance_sampling", "cross_entropy", "subset_simulation", *_LINE_SAMPLERS
_SWEPT = "form", "sorm", "system_form", "inverse_form", "discretize", "analyze", *SAMPLERS
_ANALYSES = *_SWEPT, "design_points", "sensitivities", "active_learning"
_OPTIMISERS = "auto", "ria", "pma", "slsv", "sora", "sfa", "sampling", "surrogate", "mopso"
_ABOUT = """\
Structural reliability and reliability-based design optimisation.

A study is a Python file that defines `model` (an rbdo_jax.Model) or `problem` (an
rbdo_jax.DesignProblem). It is run as a script, so use only studies that you trust.
Data goes to standard output, and messages to standard error."""
_EXAMPLES = """\
examples:
  rbdo-jax analyze beam.py --design w=2.5 t=3
  rbdo-jax sweep beam.py designs.csv -o results.csv
  rbdo-jax optimize beam.py --plot history.png
"""
_EXIT = """\
exit status:
  0  done
  2  bad input
  3  no convergence, in any row; the results are still written
"""


def parser() -> argparse.ArgumentParser:
    main = argparse.ArgumentParser(
        "rbdo-jax",
        description=_ABOUT,
        epilog=f"{_EXAMPLES}\n{_EXIT}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    main.add_argument("--version", action="version", version=f"rbdo-jax {metadata.version('rbdo-jax')}")
    commands = main.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, about: str, plot: str) -> argparse.ArgumentParser:
        own = commands.add_parser(
            name,
            prog=f"rbdo-jax {name}",
            usage=f"%(prog)s study{' designs' * (name == 'sweep')} [options]",
            help=about,
            description=f"{about[0].upper()}{about[1:]}.",
            epilog=_EXIT,
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,
        )
        defines = "problem" if name == "optimize" else "model or problem"
        own.add_argument("study", help=f"a Python file that defines {defines}")
        _add_output(own, plot)
        return own

    plot = "the importance factors, or the estimates with their intervals"
    analyze = command("analyze", "find the failure probability of one design", plot)
    _add_values(analyze, "--design", "the design, as w=2.5 t=3; an array as 'w=[1,2]'")
    _add_method(analyze, _ANALYSES, "analyze", "picks a sampler and checks it with another")
    _add_analysis(analyze)

    plot = "the map of β over the one or two variables that vary"
    sweep = command("sweep", "analyse each row of a table of designs", plot)
    _add_table(sweep)
    _add_values(sweep, "--design", "design variables that are the same in every row, and have no column")
    _add_method(sweep, _SWEPT, "form", "becomes system_form if the model has several modes")
    _add_analysis(sweep)

    about = "find the cheapest reliable design, or the Pareto front of several objectives"
    optimize = command("optimize", about, "the history, or the front")
    _add_values(optimize, "--start", "where to start; by default midway between the bounds")
    about = "meets first-order targets; sampling meets true ones, and mopso is for Pareto fronts"
    _add_method(optimize, _OPTIMISERS, "auto", about)
    return main


def _add_values(own: argparse.ArgumentParser, flag: str, about: str) -> None:
    own.add_argument(flag, nargs="+", action="extend", default=[], metavar="NAME=VALUE", help=about)


def _add_output(own: argparse.ArgumentParser, plot: str) -> None:
    group = own.add_argument_group("output")
    group.add_argument("--json", action="store_true", help="give JSON, with null for NaN")
    group.add_argument("-o", "--output", metavar="FILE", help="write CSV, or the JSON, to this file")
    group.add_argument("--plot", metavar="FILE", help=f"draw {plot}, as .png, .svg or .pdf")
    group.add_argument("--save", metavar="FILE", help="keep the whole result in a file for rbdo_jax.load")
    group.add_argument("--traceback", action="store_true", help="show the Python traceback of an error")


def _add_method(own: argparse.ArgumentParser, methods: tuple[str, ...], default: str, about: str) -> None:
    own.add_argument(
        "--method",
        type=lambda name: name.lower().replace("-", "_"),
        choices=methods,
        default=default,
        metavar="NAME",
        help=f"one of {', '.join(methods)}. The default, {default}, {about}",
    )
    own.add_argument("--key", type=int, help="the seed of a sampler; 0 by default")
    own.add_argument("--max-calls", type=float, metavar="N", help="the most limit-state calls of a sampler")
    _add_values(own, "--option", "any other option of the method's Python function, as tol=1e-6")


def _add_analysis(own: argparse.ArgumentParser) -> None:
    own.add_argument("--mode", metavar="NAME", help="analyse this failure mode alone")
    own.add_argument("-n", "--n", type=float, help="a fixed number of samples")
    own.add_argument("--target-cov", type=float, metavar="COV", help="the coefficient of variation to reach")
    own.add_argument("--checkpoint", metavar="FILE", help="keep progress in this file, and resume from it")


def _add_table(own: argparse.ArgumentParser) -> None:
    own.add_argument(
        "designs",
        help="a CSV, text or .xlsx file with a column for each design variable, or - for standard input. "
        f"Other columns are carried along. At most {MOST_ROWS:,} rows, {MOST_COLUMNS:,} columns and "
        f"{MOST_BYTES // 10**6} MB",
    )
    own.add_argument("--all-columns", action="store_true", help="add design points, importance and modes")
    group = own.add_argument_group("if the table is ambiguous")
    group.add_argument("--decimal", choices=("point", "comma"), help="its decimal mark")
    group.add_argument("--encoding", metavar="NAME", help="its encoding, such as cp1250 or cp932")
    group.add_argument("--sheet", metavar="NAME", help="the sheet of a workbook")
    group.add_argument("--all-rows", action="store_true", help="take rows that look like totals as designs")
