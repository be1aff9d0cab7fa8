"""Ctrl-C, joblib's backends and a container's quota."""

import ctypes
import signal
import warnings

import joblib
import numpy as np
import pytest

import pm_bvecm as bv
from map_em import parallel
from map_em.compiled import kernel
from map_em.notes import note
from pm_bvecm.posterior import nuts
from pm_bvecm.support.jobs import run_jobs
from pm_bvecm.support.progress import reporting


@pytest.fixture(autouse=True)
def keyboard():
    """A background job starts with Ctrl-C ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@kernel
def drawn(rng):
    return rng.random()


def test_ctrl_c_is_never_another_error():
    with pytest.raises(KeyboardInterrupt), reporting(False, ""):
        try:
            signal.raise_signal(signal.SIGINT)
        except KeyboardInterrupt as error:  # as Numba does
            raise SystemError("returned a result with an exception set") from error
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_ctrl_c_while_numba_takes_a_generator_apart(monkeypatch):
    def pressed(*arguments, cast=ctypes.cast):
        signal.raise_signal(signal.SIGINT)
        return cast(*arguments)

    drawn(np.random.default_rng(0))
    monkeypatch.setattr(ctypes, "cast", pressed)
    with pytest.raises(KeyboardInterrupt):
        drawn(np.random.default_rng(0))


@pytest.mark.parametrize("after", [2, 12])
def test_ctrl_c_during_nuts(after):
    import pymc as pm

    def press(draw, **_):
        if draw.draw_idx == after:
            signal.raise_signal(signal.SIGINT)

    with pm.Model() as model:
        pm.Normal("x")
    with pytest.raises(KeyboardInterrupt):
        nuts.run_nuts(model, 200, tune=5, chains=1, callback=press, progressbar=False)


def job(number):
    with warnings.catch_warnings(record=True):  # as libraries do, and it is not safe in threads
        sum(range(200_000 * (1 + number % 3)))
    note(f"Job {number} has a doubt.", bv.DataWarning)
    return number


@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.parametrize("backend", ["threading", "multiprocessing"])
def test_warnings_outlive_any_backend(backend):
    with pytest.warns(bv.DataWarning) as caught, joblib.parallel_config(backend):
        found = run_jobs(job, [(n,) for n in range(12)], title="", n_jobs=2, progressbar=False)
        note("A later one.", bv.DataWarning)
    assert found == list(range(12))
    assert [str(one.message)[:18] for one in caught if one.category is bv.DataWarning] == [
        "Job 0 has a doubt.",
        "A later one.",
    ]


def test_threads_keep_to_a_quota(monkeypatch):
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    monkeypatch.setenv("LOKY_MAX_CPU_COUNT", "1")  # joblib reads this where it reads the quota
    assert parallel.available_threads() == 1
