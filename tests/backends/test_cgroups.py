import math

import pytest

from geograd.backends import cgroups, cpu

CASES = {
    "version 2, limited above": (
        "0::/jobs/7",
        {"jobs/cpu.max": "150000 100000", "jobs/7/cpu.max": "max 100000", "jobs/7/memory.max": "4096"},
        (1.5, 4096, 2),
    ),
    "version 1, in a container that sees only its own group": (
        "3:cpu,cpuacct:/docker/a\n2:memory:/docker/a\n1:name=systemd:/",
        {"cpu,cpuacct/cpu.cfs_quota_us": "30000", "cpu,cpuacct/cpu.cfs_period_us": "100000"},
        (0.3, math.inf, 1),
    ),
    "no limit": (
        "1:cpu:/\n2:memory:/",
        {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000", "memory/memory.limit_in_bytes": "99"},
        (math.inf, 99, 64),
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_the_threads_keep_to_the_quota(case, tmp_path, monkeypatch):
    memberships, files, expected = CASES[case]
    for name, text in {"memberships": memberships, **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(cgroups, "_MOUNT", tmp_path)
    monkeypatch.setattr(cgroups, "_MEMBERSHIPS", tmp_path / "memberships")
    monkeypatch.setattr(cgroups, "core_quota", cgroups.core_quota.__wrapped__)
    monkeypatch.setattr(cpu, "allowed_cores", lambda: set(range(64)))
    monkeypatch.delenv("GEOGRAD_THREADS")
    assert (cgroups.core_quota(), cgroups.memory_limit.__wrapped__(), cpu.thread_count()) == expected
