import os

import pytest

from pm_bvecm.support import memory
from pm_bvecm.support.files import atomic


@pytest.mark.parametrize(
    ("membership", "root", "limit", "usage", "cache"),
    [
        ("0::/jobs/ours", "", "memory.max", "memory.current", "inactive_file"),
        (
            "5:cpu:/\n4:memory:/jobs/ours",
            "memory",
            "memory.limit_in_bytes",
            "memory.usage_in_bytes",
            "total_inactive_file",
        ),
    ],
)
def test_a_limit_on_a_parent_cgroup_holds(
    tmp_path, monkeypatch, membership, root, limit, usage, cache
):
    (tmp_path / "membership").write_text(membership)
    parent = tmp_path / root / "jobs"
    (parent / "ours").mkdir(parents=True)
    (parent / "ours" / limit).write_text("max")
    for name, content in {limit: "9000", usage: "5000", "memory.stat": f"{cache} 700"}.items():
        (parent / name).write_text(content + "\n")
    monkeypatch.setattr(memory, "_MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    assert memory.available_bytes() == 9000 - 5000 + 700


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX modes")
def test_what_replaces_a_private_file_is_never_readable_to_others(fit, tmp_path, monkeypatch):
    path, modes, sync = tmp_path / "fit.nc", [], os.fsync
    path.touch(0o640)
    with atomic(path) as temporary:
        modes.append(temporary.stat().st_mode)
    monkeypatch.setattr(
        os, "fsync", lambda file: modes.append(os.fstat(file).st_mode) or sync(file)
    )
    fit.save(path)
    assert [mode & 0o777 for mode in (*modes, path.stat().st_mode)] == [0o600, 0o600, 0o640]
