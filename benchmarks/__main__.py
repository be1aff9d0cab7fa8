"""Run each benchmark in a process of its own, so that its peak memory is its own."""

import resource
import subprocess
import sys
import warnings

from benchmarks import (
    accuracy,
    agreement,
    bands,
    change,
    economies,
    followers,
    forecasts,
    monitoring,
    ragged,
    ranks,
    real_data,
    sampling,
    sizes,
    speed,
    unrelated,
)
from benchmarks.common import MissingData

BENCHMARKS = {
    function.__name__: function
    for module in (
        speed,
        sampling,
        accuracy,
        real_data,
        economies,
        unrelated,
        agreement,
        followers,
        forecasts,
        ranks,
        sizes,
        monitoring,
        ragged,
        change,
        bands,
    )
    for function in module.BENCHMARKS
}


def run_here(name: str) -> None:
    warnings.simplefilter("ignore")
    print(f"\n== {name}: {BENCHMARKS[name].__doc__}", flush=True)
    try:
        BENCHMARKS[name]()
    except MissingData as error:
        print(f"skipped: {error}")
        return
    unit = 1 if sys.platform == "darwin" else 1024
    print(f"peak memory {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9:.2f} GB")


def main(names: list[str]) -> None:
    if unknown := set(names) - set(BENCHMARKS):
        sys.exit(f"Unknown: {', '.join(unknown)}. Choose from {', '.join(BENCHMARKS)}.")
    if len(names) == 1:
        run_here(names[0])
        return
    runs = [subprocess.run([sys.executable, "-m", "benchmarks", n]) for n in names or BENCHMARKS]
    sys.exit(max(run.returncode for run in runs))


if __name__ == "__main__":
    main(sys.argv[1:])
