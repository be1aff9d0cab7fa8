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
from statsmodels.tsa.stattools import coint

import map_em
import pm_bvecm as bv
from benchmarks.common import SEED, log_stocks, median_seconds, timed
from tests import reference
from tests.helpers import members, paper_design


def pairwise() -> None:
    """the default fit of 496 stocks, against statsmodels' coint over all pairs"""
    stocks = log_stocks()
    values, rng = stocks.to_numpy(), np.random.default_rng(SEED)
    sample = [rng.choice(496, 2, replace=False) for _ in range(2000)]
    seconds = timed(lambda: [coint(*values[:, p].T, maxlag=1, autolag=None) for p in sample])[0]
    theirs = seconds / len(sample) * 496 * 495 / 2
    ours = median_seconds(partial(bv.fit, stocks))
    print(f"coint: {theirs:.0f} s, scaled up from {len(sample)} of 122,760 pairs")
    print(f"default fit: {ours:.2f} s, {theirs / ours:.0f} times faster")
    ratios = [theirs / timed(bv.fit, stocks, random_seed=SEED + n)[0] for n in range(20)]
    print("over 20 seeds, least, median and most:", np.percentile(ratios, [0, 50, 100]).round())
    panels = bv.fit(stocks).idata.search.sizes["null_panel"] + 1
    changes, levels = np.diff(values, axis=0).astype("f"), values[:-1].astype("f")
    each = median_seconds(lambda: (levels.T @ levels, changes.T @ changes, changes.T @ levels), 99)
    print(f"{ours / (panels * each):.1f} times its matrix products ({panels} panels, 3 each)")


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
    """2,000 series of 1,000 rows with 10 pairs"""
    bv.fit(bv.simulate(n_series=120).data)
    truth = bv.simulate(n_series=2000, rank=10, n_obs=1000, random_seed=SEED)
    seconds, fit = timed(bv.fit, truth.data)
    right = len(members(fit.beta) & members(truth.beta))
    print(f"rank {fit.rank}, {right} of the 10 pairs exactly, {seconds:.1f} s")


def scaling() -> None:
    """time and memory of the default fit at ten times p, and at ten times T"""
    bv.fit(bv.simulate(n_series=120).data)
    results = []
    for n_series, n_obs in ((100, 500), (1000, 500), (100, 5000)):
        seconds = []
        for number in range(5):
            size = {"n_series": n_series, "n_obs": n_obs, "random_seed": SEED + number}
            data = bv.simulate(rank=5, **size).data
            seconds.append(timed(bv.fit, data)[0])
        tracemalloc.start()
        bv.fit(data)
        results.append(np.array([np.median(seconds), tracemalloc.get_traced_memory()[1] / 1e6]))
        tracemalloc.stop()
        (taken, size), (slower, larger) = results[-1], results[-1] / results[0]
        print(
            f"p={n_series} T={n_obs}: {taken:.2f} s (x{slower:.1f}), {size:.0f} MB (x{larger:.1f})"
        )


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


BENCHMARKS = [pairwise, ensemble, thousands, scaling, startup, interrupt]
