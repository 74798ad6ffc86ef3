"""Two CPU processes with gloo on loopback."""

import json
import subprocess
import sys

import pytest
from helpers import ENV
from integration import distributed_cases

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("distributed")]


@pytest.fixture(scope="module")
def outcomes(tmp_path_factory):
    root, env = (
        tmp_path_factory.mktemp("ranks"),
        {**ENV, "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"},
    )
    command = [sys.executable, "-X", "faulthandler", distributed_cases.__file__]
    ranks = [subprocess.Popen([*command, str(rank), root], env=env) for rank in range(2)]
    try:
        for process in ranks:
            process.wait(400)
    finally:
        for process in ranks:
            process.kill()
    # Failing here shows what a rank that died wrote to stderr.
    found = [json.loads((root / f"{rank}.json").read_text()) for rank in range(2)]
    assert [len(each) for each in found] == [len(distributed_cases.CASES)] * 2, [each.returncode for each in ranks]
    return found


@pytest.mark.parametrize("name", distributed_cases.CASES)
def test_on_both_ranks(name, outcomes):
    for outcome in outcomes:
        if outcome[name].startswith("skipped"):
            pytest.skip(outcome[name])
        assert outcome[name] == "passed", outcome[name]
