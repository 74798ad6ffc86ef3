import json

import pytest
import torch
from helpers import python
from integration import device_cases

pytestmark = [
    pytest.mark.slow,
    pytest.mark.xdist_group("device"),
    pytest.mark.skipif(not hasattr(torch._C, "_acc"), reason="this torch cannot have a device written in Python"),
]


@pytest.fixture(scope="module")
def outcomes(tmp_path_factory):
    python(device_cases.__file__, root := tmp_path_factory.mktemp("device"))
    return json.loads((root / "outcomes.json").read_text())


@pytest.mark.parametrize("name", device_cases.CASES)
def test_off_the_cpu(name, outcomes):
    assert outcomes[name] == "passed", outcomes[name]
