"""How fast the fits are, as ratios within one run."""

import os
import signal
import subprocess
import sys
import tempfile
import time
import tracemalloc
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from statsmodels.tsa.stattools import coint

import map_em
import pm_bvecm as bv
from benchmarks.common import (
    FIRST_RELEASE,
    SEED,
    THIRD_RELEASE,
    in_release,
    log_stocks,
    median_seconds,
    real,
    timed,
)
from map_em.calibrated.pairs import DRAWS
from tests import reference
from tests.helpers import members, paper_design


def _all_pairs_seconds(values: np.ndarray, seed: int) -> float:
    """Time statsmodels' test on 1,000 random pairs, and scale that up to all of them."""
    size, rng = values.shape[1], np.random.default_rng(seed)
    sample = [values[:, rng.choice(size, 2, replace=False)].T for _ in range(1000)]
    seconds = timed(lambda: [coint(*pair, maxlag=1, autolag=None) for pair in sample])[0]
    return seconds / len(sample) * size * (size - 1) / 2


def _products_seconds(values: np.ndarray, seed: int) -> tuple[float, float]:
    """Time the single-precision products that `fit` and `find_pairs` cannot do without.

    Every panel that is searched needs the cross products of its levels. One that is searched for
    baskets also needs those of its changes with its levels.
    """
    stages: list[str] = []
    evidence = map_em.estimate(values, random_seed=seed, progress=stages.append).evidence
    changes, levels = np.diff(values, axis=0).astype("f"), values[:-1].astype("f")
    gram, cross = (median_seconds(partial(np.matmul, x.T, levels), 49) for x in (levels, changes))
    return len(stages) * gram + sum(evidence.step_null.shape) * cross, (DRAWS + 1) * gram


def _against_all_pairs(stocks: pd.DataFrame) -> None:
    values, functions, rows = stocks.to_numpy(), (bv.fit, bv.find_pairs), []
    for function in functions:
        function(stocks)
    for seed in range(SEED, SEED + 11):  # in turn, since the machine's speed drifts
        ours = [timed(function, stocks, random_seed=seed)[0] for function in functions]
        rows.append([_all_pairs_seconds(values, seed), *ours, *_products_seconds(values, seed)])
    theirs, *columns = np.array(rows).T
    print(f"{stocks.shape}, medians of 11 seeds; coint: {np.median(theirs):.0f} s")
    for function, seconds, least in zip(functions, columns[:2], columns[2:], strict=True):
        low, middle, high = np.percentile(theirs / seconds, [0, 50, 100])
        print(
            f"{function.__name__}: {np.median(seconds):.2f} s, {middle:.0f} times faster "
            f"({low:.0f} to {high:.0f}); {np.median(seconds / least):.1f} times its matrix products"
        )


def pairwise() -> None:
    """496 stocks over six years and over 375 days, against statsmodels' coint over all pairs"""
    _against_all_pairs(np.log(bv.clean(real("stocks_2018_2023.csv.gz"))))
    _against_all_pairs(log_stocks())


def fred_md_speed() -> None:
    """the default fit of FRED-MD, against the first release, which is taken from git"""
    program = (
        "for seed in map(int, sys.argv[2:]):\n"
        "    started = time.perf_counter(); bv.fit(data, random_seed=seed)\n"
        "    print(time.perf_counter() - started)"
    )
    data, seeds = bv.clean(real("as_saved/fred_md_current.csv")), range(SEED, SEED + 6)
    # The first fit only warms up.
    old, new = (np.median(in_release(x, program, data, *seeds)[1:]) for x in (FIRST_RELEASE, None))
    print(f"medians of 5 seeds: {old:.1f} s then, {new:.2f} s now, {old / new:.1f} times faster")


def ensemble() -> None:
    """Algorithm 2's 100 runs at p = 100, T = 500, against the plain NumPy pseudocode"""
    design = paper_design(100, 5, 500, SEED)
    ours = median_seconds(partial(map_em.algorithm2, design))
    data, loose = (design.response, design.regressors), {"tolerance": 1e-7}
    _, path, runs = map_em.algorithm2(design)
    rng, last = np.random.default_rng(SEED), path.spike_rates[-1]
    picks = [(rng.integers(100), rate) for rate in path.spike_rates for _ in range(3)]
    first = timed(lambda: [reference.em(data[0][:, j], data[1], x, **loose) for j, x in picks])[0]
    start, same, second = reference.all_columns(*data, last, **loose), 0, 0.0
    for run, seed in enumerate(np.random.SeedSequence(0).spawn(5)):
        seconds, (_, counts) = timed(
            reference.second_phase, *data, start, last, np.random.default_rng(seed), **loose
        )
        same, second = (
            same + (counts == runs.counts[run, 1 : len(counts) + 1].tolist()),
            second + seconds,
        )
    first, second = first * 100 / 3, second * 100 / 5
    print(f"plain: {first:.0f} s for the shared phase, scaled up from 3 equations a step")
    print(
        f"plain: {second:.0f} s for the runs, scaled up from 5, of which {same} match step by step"
    )
    print(f"compiled: {ours:.2f} s, {(first + second) / ours:.0f} times faster")


def thousands() -> None:
    """5,000 series of 1,000 rows with 25 pairs"""
    bv.fit(bv.simulate(n_series=120).data)
    truth = bv.simulate(n_series=5000, rank=25, n_obs=1000, random_seed=SEED)
    seconds, fit = timed(bv.fit, truth.data)
    right = len(members(fit.beta) & members(truth.beta))
    print(f"rank {fit.rank}, {right} of the 25 pairs exactly, {seconds:.1f} s")


def scaling() -> None:
    """time and memory of the default fit at ten times the rank, ten times T and ten times p"""
    bv.fit(bv.simulate(n_series=120).data)
    results, usual = [], {"n_series": 100, "n_obs": 500, "rank": 5}
    for sizes in (usual, *({**usual, name: 10 * size} for name, size in usual.items())):
        panels = [bv.simulate(**sizes, random_seed=SEED + number).data for number in range(5)]
        seconds, fits = zip(*(timed(bv.fit, data) for data in panels), strict=True)
        tracemalloc.start()
        bv.fit(panels[0])
        results.append(np.array([np.median(seconds), tracemalloc.get_traced_memory()[1] / 1e6]))
        tracemalloc.stop()
        (taken, size), (slower, larger) = results[-1], results[-1] / results[0]
        print(f"{sizes}: {taken:.2f} s (x{slower:.1f}), {size:.0f} MB (x{larger:.1f})", end="; ")
        print("ranks found", [fit.rank for fit in fits])


def startup() -> None:
    """the command on a small file, against importing its libraries"""
    program = Path(sys.executable).with_name("pm-bvecm")

    def seconds(*line: object) -> float:
        return median_seconds(partial(subprocess.run, line, check=True, capture_output=True), 9)

    with tempfile.TemporaryDirectory() as folder:
        bv.simulate().data.to_csv(path := Path(folder) / "small.csv")
        ours = seconds(program, "rank", path)
    imports = seconds(sys.executable, "-c", "import pandas, pytensor.tensor, numba")
    print(f"rank: {ours:.2f} s, {ours / imports:.2f} times the imports ({imports:.2f} s)")
    print(f"--help: {seconds(program, '--help'):.2f} s")


def cold_start() -> None:
    """seconds for the README's example and the demo with empty caches, beside release 0.3.0"""
    programs = {
        "README": "from statsmodels.datasets import interest_inflation as germany\n"
        "bv.fit(germany.load().data[['Dp', 'R']], seasons=4).summary()",
        "demo": "from pm_bvecm.cli.main import run; import io; sys.stdout = io.StringIO()\n"
        "run(['rank', 'example:pairs', '-q'])",
    }
    for name, program in programs.items():
        seconds = []
        for commit in (None, THIRD_RELEASE):
            with tempfile.TemporaryDirectory() as folder:
                os.environ["PYTENSOR_FLAGS"] = f"base_compiledir={folder}"
                os.environ["XDG_CACHE_HOME"] = folder
                seconds += [timed(in_release, commit, program, bv.example())[0] for _ in range(2)]
        print(name, "cold {0:.0f} s against {2:.0f}, warm {1:.1f} against {3:.1f}".format(*seconds))


def interrupt() -> None:
    """seconds from Ctrl-C to the end of long work, in the command and in the library"""
    start = "import pm_bvecm as bv; big = bv.simulate(n_series=2000, rank=10, n_obs=1000).data; "
    lines = {
        "command": [
            Path(sys.executable).with_name("pm-bvecm"),
            "sample",
            "example:market",
            "--tune",
            "999999",
        ],
        "fit of 2,000 series": [sys.executable, "-c", start + "[bv.fit(big) for _ in range(99)]"],
        "sample of 500 series": [
            sys.executable,
            "-c",
            start + "bv.fit(big.iloc[:, :500]).sample()",
        ],
    }
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job would ignore it
    for name, line in lines.items():
        with tempfile.TemporaryDirectory() as folder:
            process = subprocess.Popen(line, cwd=folder, stderr=subprocess.DEVNULL)
            time.sleep(15)
            process.send_signal(signal.SIGINT)
            seconds, status = timed(process.wait)
            print(f"{name}: {seconds:.2f} s, status {status}, {len(os.listdir(folder))} files left")


BENCHMARKS = [pairwise, fred_md_speed, ensemble, thousands, scaling, startup, cold_start, interrupt]
