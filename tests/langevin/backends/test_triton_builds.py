"""Every variant of the GPU kernels, compiled ahead of time for GPUs that need not be here."""

import pytest
from helpers import ENV, ROOT, python

pytest.importorskip("triton")
pytestmark = pytest.mark.slow


def test_every_variant_builds_with_wide_accesses_and_no_float64_for_each_value(tmp_path, monkeypatch):
    monkeypatch.delitem(ENV, "TRITON_INTERPRET", raising=False)
    python("-m", "benchmarks.kernel_code", "--out", tmp_path, cwd=ROOT)
    lines = (tmp_path / "kernel_code.md").read_text(encoding="utf-8").splitlines()
    header, _, *cells = (line[2:-2].split(" | ") for line in lines if line.startswith("|"))
    rows = [dict(zip(header, row, strict=True)) for row in cells]
    assert {row["GPU"] for row in rows} == {"sm_75", "sm_80", "sm_90", "sm_100", "gfx942"} and len(rows) == 3 * 3 * 5
    for row in rows:
        if row["kernel"] == "step":
            assert row["float64 instructions"] == row["narrow"] == "0" != row["whole tiles"], row
            assert int(row["128-bit loads"]) and int(row["128-bit stores"]), row


def test_the_host_benchmark_launches_the_built_kernels_into_a_stand_in(tmp_path, monkeypatch):
    monkeypatch.delitem(ENV, "TRITON_INTERPRET", raising=False)
    assert "| QSGNHT, learned mass |" in python("-m", "benchmarks.host", "--quick", "--out", tmp_path, cwd=ROOT)
    assert (tmp_path / "host.png").read_bytes().startswith(b"\x89PNG")
