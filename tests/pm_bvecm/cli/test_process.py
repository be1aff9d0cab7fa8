"""What only a real process shows: signals, the disk cache and a read-only install."""

import contextlib
import json
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest

import map_em
import pm_bvecm
from map_em.compiled import Kernel, cache
from map_em.parallel import available_threads

PROGRAM = [sys.executable, "-c", "from pm_bvecm.cli.main import main; main()"]
PIPES = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="sends SIGINT")
def test_ctrl_c_stops_compiled_work_and_leaves_no_file(tmp_path):
    line = ["sample", "example:market", "--tune", "1000000", "-o", "out.nc"]
    with subprocess.Popen([*PROGRAM, *line], cwd=tmp_path, **PIPES) as process:
        try:
            assert any("Sampling" in text for text in process.stderr)
            process.send_signal(signal.SIGINT)
            assert process.wait(60) == 130
        finally:
            process.kill()
        assert process.stderr.read().endswith("Interrupted.\n")
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_two_first_runs_at_once_from_a_read_only_install(tmp_path):
    site = tmp_path / "site"
    for package in (map_em, pm_bvecm):
        folder = Path(package.__file__).parent
        shutil.copytree(folder, site / folder.name, ignore=shutil.ignore_patterns("__pycache__"))
    files = sorted([site, *site.rglob("*")])
    for path in files:
        path.chmod(0o555)
    flags = f"base_compiledir={tmp_path / 'cache'}"
    environment = os.environ | {
        "PYTHONPATH": str(site),
        "PYTENSOR_FLAGS": flags,
        "XDG_CACHE_HOME": str(tmp_path / "cache"),
        "PYTHONDONTWRITEBYTECODE": "1",
    }

    def start():
        # All kernels share one cache, and this method has the fewest to compile.
        line = ["rank", "example:pairs", "--method", "algorithm1", "--json", "-q"]
        return subprocess.Popen([*PROGRAM, *line], cwd=tmp_path, env=environment, **PIPES)

    cold = [process.communicate() for process in (start(), start())]
    warm = start().communicate()
    assert all(json.loads(out)["rank"] == 3 for out, _ in [*cold, warm])
    assert any("Compiling" in err for _, err in cold) and warm[1] == ""
    assert (
        sorted([site, *site.rglob("*")]) == files
    )  # root could have written in spite of the modes
    for path in files:
        path.chmod(0o755)


def run(*line, **environment):
    return subprocess.run(line, env=os.environ | environment, **PIPES)


@pytest.mark.slow
def test_a_damaged_kernel_is_rebuilt_and_a_read_only_home_is_no_obstacle(tmp_path):
    (home := tmp_path / "home").write_text("Nothing can be made below a file, even by root.")
    places = {"HOME": str(home), "XDG_CACHE_HOME": str(home), "TMPDIR": str(tmp_path)}
    code = (
        "import pm_bvecm as bv, numpy as np; from map_em.vecm.outliers import outliers; "
        "print(outliers(np.eye(99)[:, [50]]).max().round(1)); bv.build_model"
    )
    found = run(sys.executable, "-c", code, **places, PYTENSOR_FLAGS="")
    assert found.stdout == "1.0\n" and "Traceback" not in found.stderr
    (kernel,) = tmp_path.glob("pm_bvecm-*/pm_bvecm/_overshoots*")
    content = kernel.read_bytes()
    kernel.write_bytes(damaged := content[:2000] + bytes(2000) + content[4000:])
    assert run(sys.executable, "-c", code[:-16], **places, PYTENSOR_FLAGS="").stdout == "1.0\n"
    assert kernel.read_bytes() != damaged


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="limits the size of files")
def test_a_full_disk_raises_and_leaves_the_old_file(fit, tmp_path):
    fit.save(path := tmp_path / "fit.nc")
    before = path.read_bytes()
    code = f"""
import resource, pm_bvecm as bv
fit = bv.load({str(path)!r})
for limit in (100, 5000, 30_000, {len(before) - 1}):
    resource.setrlimit(resource.RLIMIT_FSIZE, (limit, -1))
    try:
        fit.save({str(path)!r})
    except OSError as error:
        print(error.strerror)
"""
    found = run(sys.executable, "-c", code)
    assert (found.returncode, found.stdout) == (0, "File too large\n" * 4), found.stderr
    assert path.read_bytes() == before and list(tmp_path.iterdir()) == [path]


@pytest.mark.skipif(not Path("/dev/shm").is_dir(), reason="looks at Linux's shared memory")
def test_ctrl_c_among_processes_leaks_no_shared_memory(tmp_path):
    line = ["evaluate", "example:market", "--jobs", "2", "--every", "1"]
    with subprocess.Popen([*PROGRAM, *line], cwd=tmp_path, **PIPES) as process:
        try:
            while not (own := list(Path("/dev/shm").glob(f"sem.loky-{process.pid}-*"))):
                assert process.poll() is None
                time.sleep(0.1)
            time.sleep(1)
            process.send_signal(signal.SIGINT)
            assert process.communicate(timeout=60)[1].endswith("Interrupted.\n")
        finally:
            process.kill()
    assert not any(path.exists() for path in own)


@pytest.mark.slow
def test_the_kernels_give_the_same_numbers_without_compiling():
    code = "import pm_bvecm as bv; fit = bv.fit(bv.example()[['y6', 'y14']], rank=1)\n"
    code += "print(fit.relations.p_value.item())"
    compiled = pm_bvecm.fit(pm_bvecm.example()[["y6", "y14"]], rank=1).relations["p_value"].item()
    interpreted = float(run(sys.executable, "-c", code, NUMBA_DISABLE_JIT="1").stdout)
    assert interpreted == pytest.approx(compiled, rel=1e-3, abs=0)


@pytest.mark.slow
@pytest.mark.skipif(available_threads() < 2, reason="one core compiles nothing ahead")
def test_the_compiler_starts_beside_a_path_object_and_ends_with_its_parent(tmp_path):
    code = (
        "import os, pathlib, sys, psutil, map_em.methods;"
        "from map_em.compiled import compile_ahead;"
        "sys.path.append(pathlib.Path()); compile_ahead('estimates');"
        "print(psutil.Process().children()[0].pid, flush=True); os._exit(0)"
    )
    pid = int(run(sys.executable, "-c", code, XDG_CACHE_HOME=str(tmp_path)).stdout)
    with contextlib.suppress(psutil.NoSuchProcess):
        while psutil.Process(pid).status() != psutil.STATUS_ZOMBIE:
            time.sleep(0.1)
    assert len(list(tmp_path.glob("pm_bvecm/*"))) <= 1  # and not all seven


def test_a_kernel_is_compiled_plainly_if_numbas_private_methods_fail(monkeypatch, tmp_path):
    def twice(value):
        return 2 * value

    monkeypatch.setattr(cache, "kernel_folder", lambda: tmp_path)
    assert Kernel(twice)(2) == 4 and len(list(tmp_path.iterdir())) == 1
    for name in ("_rebuild", "_reduce"):
        monkeypatch.delattr(cache.CompileResult, name)
    assert Kernel(twice)(3) == 6
