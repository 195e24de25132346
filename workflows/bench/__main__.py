"""Run the benchmark: `python -m workflows.bench [CASE ...]`, from the top of the checkout."""

import argparse
import math
import subprocess
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

from workflows.bench import (
    cases,
    crossed,
    generalized,
    html_report,
    inference,
    likelihoods,
    maximal,
    overlap,
    quasi_newton,
    report,
    small,
    tables,
)
from workflows.bench.bench import FULL, ROOT, TINY, Bench, UnavailableError
from workflows.bench.measure import foreign_cpu_seconds
from workflows.bench.report import Outcome

CASES = cases.CASES | generalized.CASES | likelihoods.CASES | quasi_newton.CASES | tables.CASES
CASES |= inference.CASES | html_report.CASES | small.CASES | crossed.CASES | overlap.CASES
CASES |= maximal.CASES
RECORDS = ROOT / "build" / "bench"


def parse_arguments() -> argparse.Namespace:
    listed = "\n".join(f"  {name:<12}{case.__doc__}" for name, case in CASES.items())
    parser = argparse.ArgumentParser(
        prog="python -m workflows.bench",
        description="Measure mssm-dist against its peers. Exits with 1 if a case misses or fails.",
        epilog=f"cases:\n{listed}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("cases", nargs="*", metavar="CASE", help="by default, all")
    parser.add_argument("--tiny", action="store_true", help="a smoke test, without targets")
    parser.add_argument("--peer", type=Path, metavar="PYTHON", help="a Python that has mssm")
    parser.add_argument(
        "--yardstick", type=float, metavar="SECONDS", help="reuse one measured on this machine"
    )
    arguments = parser.parse_args()
    if arguments.yardstick is not None and not 0 < arguments.yardstick < math.inf:
        parser.error("--yardstick takes a number of seconds above 0.")
    if arguments.yardstick and "yardstick" in arguments.cases:
        parser.error("The case yardstick measures it anew. Leave out the case, or --yardstick.")
    for name in arguments.cases:
        if name not in CASES:
            parser.error(f"There is no case {name!r}. Choose from {', '.join(CASES)}.")
    return arguments


def run_case(name: str, bench: Bench) -> Outcome:
    print(f"{name}: {CASES[name].__doc__}", file=sys.stderr, flush=True)
    start, foreign = time.perf_counter(), foreign_cpu_seconds()
    try:
        figures = CASES[name](bench)
    except UnavailableError as reason:
        return Outcome(name, skipped=str(reason))
    except subprocess.CalledProcessError as error:
        print(error.stdout or "", error.stderr or "", sep="\n", file=sys.stderr)
        return Outcome(name, failed=f"a program exited with status {error.returncode}")
    if bench.tiny:
        figures = [figure.untargeted() for figure in figures]
    foreign_cores = (foreign_cpu_seconds() - foreign) / (time.perf_counter() - start)
    return Outcome(name, figures, foreign_cores=foreign_cores)


def main() -> int:
    arguments = parse_arguments()
    sizes = TINY if arguments.tiny else FULL
    RECORDS.mkdir(parents=True, exist_ok=True)
    # Not the system's temporary folder, which may live in memory.
    with TemporaryDirectory(dir=RECORDS) as scratch:
        bench = Bench(sizes, Path(scratch), arguments.peer, arguments.yardstick)
        names = [name for name in CASES if name != "yardstick" or not arguments.yardstick]
        outcomes = [run_case(name, bench) for name in arguments.cases or names]
    print(report.markdown(outcomes, sizes))
    print(f"Wrote {report.save(outcomes, sizes, RECORDS)}", file=sys.stderr)
    return 0 if all(outcome.passed for outcome in outcomes) else 1


if __name__ == "__main__":
    sys.exit(main())
