"""The command line's grammar. It imports nothing heavy, so that help and usage errors come at once."""

import argparse
import os
import sys
from collections.abc import Sequence

_PROBLEM = "a problem file, or the name of a shipped example"
_OUT = "the result folder (default: PROBLEM's name with -result, here)"


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="extremal",
        description="Optimal finite-thrust trajectories by collocation and shooting, with checks.",
        epilog="Exit status: 0, obtained; 1, not obtained (the best found is still written); 2, bad input.",
    )
    parser.add_argument("--version", action="store_true", help="print the version")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND")

    def command(name: str, text: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=text, description=f"{text[0].upper()}{text[1:]}.")

    def outputs(sub: argparse.ArgumentParser) -> None:
        sub.add_argument("problem", metavar="PROBLEM", help=_PROBLEM)
        sub.add_argument("--out", metavar="DIR", help=_OUT)
        sub.add_argument("--json", action="store_true", help="print result.json instead of the summary")
        sub.add_argument("--report", action="store_true", help="write report.html as well")
        sub.add_argument(
            "--time-limit", metavar="T", help='stop after this long: seconds, or such as "5 min"'
        )

    def solver(sub: argparse.ArgumentParser) -> None:
        sub.add_argument(
            "--transcription",
            choices=("auto", "averaged", "full", "linearised"),
            default="auto",
            help="collocate orbit averages or every revolution, or linearise about a plan (default: auto)",
        )
        sub.add_argument(
            "--nlp",
            choices=("casadi", "cyipopt", "pyomo"),
            default="casadi",
            help="the route to IPOPT (default: casadi)",
        )
        sub.add_argument(
            "--method",
            choices=("both", "direct"),
            default="both",
            help="direct stops after collocation (default: both)",
        )
        sub.add_argument(
            "--ipopt",
            metavar="NAME=VALUE",
            action="append",
            default=[],
            help="an IPOPT option; may be repeated",
        )

    solve = command("solve", "solve a problem and check the answer")
    outputs(solve)
    solver(solve)
    solve.add_argument("--from", dest="start_from", metavar="RUN_DIR", help="start from an earlier result")

    guide = command("guide", "fly a transfer with a feedback law")
    outputs(guide)
    guide.add_argument(
        "--law", choices=("equinoctial", "aei", "q-law"), required=True, help="the feedback law"
    )
    guide.add_argument(
        "--coast", metavar="ETA", type=float, help="coast where the thrust's efficiency is below ETA"
    )
    guide.add_argument(
        "--efficiency",
        choices=("grid", "bound"),
        default="grid",
        help="how the best efficiency on the orbit is found (default: grid)",
    )
    guide.add_argument(
        "--tolerance", metavar="X", type=float, default=1e-3, help="stop this near the target (default: 1e-3)"
    )

    verify = command("verify", "repeat the checks from the saved files alone")
    verify.add_argument("folder", metavar="RUN_DIR")
    verify.add_argument("--json", action="store_true", help="print the result as JSON instead of the summary")

    command("report", "write report.html and its figures").add_argument("folder", metavar="RUN_DIR")

    export = command("export", "write a result's ephemeris for another program")
    export.add_argument("folder", metavar="RUN_DIR")
    export.add_argument(
        "--format",
        choices=("oem", "gmat", "stk", "spk"),
        default="oem",
        help="gmat is the OEM that GMAT reads (default: oem)",
    )
    export.add_argument("--out", metavar="FILE", help="default: a file named export in RUN_DIR")

    sweep = command("sweep", "solve a problem for many values of its keys")
    sweep.add_argument("problem", metavar="PROBLEM", help=_PROBLEM)
    sweep.add_argument(
        "--vary",
        metavar="KEY=V1,V2,...",
        action="append",
        required=True,
        help="a key and its values, or a range as 200d..400d:50d; repeat for a grid",
    )
    sweep.add_argument(
        "--scheduler", metavar="ADDRESS", help="a dask scheduler (default: this machine's cores)"
    )
    sweep.add_argument(
        "--out", metavar="DIR", help="the sweep's folder (default: PROBLEM's name with -sweep, here)"
    )
    sweep.add_argument("--time-limit", metavar="T", help="the time limit of each point")
    solver(sweep)

    command("examples", "list the shipped problems, or print one").add_argument(
        "name", metavar="NAME", nargs="?"
    )

    study = command("study", "reproduce a paper: its figures beside ours")
    study.add_argument(
        "name", metavar="NAME", nargs="?", help="the study; without it, the studies are listed"
    )
    study.add_argument("--out", metavar="DIR", help="the folder for its figures (default: NAME-study, here)")
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    parser = _parser()
    options = parser.parse_args(arguments)
    if options.version:
        from importlib.metadata import version

        print(f"extremal {version('extremal')}")
        return 0
    if options.command is None:
        parser.print_help(sys.stderr)
        return 2
    # The matrices are small, and idle BLAS threads would spin on the cores that the integrator needs.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    try:
        from extremal.cli.commands import run

        return run(options)
    except KeyboardInterrupt:
        print("extremal: interrupted", file=sys.stderr)
        return 1
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
