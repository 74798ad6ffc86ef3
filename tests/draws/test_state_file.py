import shutil

import pytest
import safetensors.torch
import torch
from helpers import FIXTURES, assert_same
from hypothesis import given
from hypothesis import strategies as st

from qsgmc.draws import state_file

DTYPES = [torch.bool, torch.uint8, torch.int64, torch.bfloat16, torch.float32, torch.float64]
TENSORS = st.builds(
    lambda shape, dtype: torch.randn(shape).to(dtype), st.lists(st.integers(0, 3), max_size=3), st.sampled_from(DTYPES)
)
STATES = st.recursive(
    TENSORS | st.none() | st.integers() | st.text(),
    lambda inner: st.lists(inner) | st.tuples(inner, inner) | st.dictionaries(st.text() | st.integers(), inner),
    max_leaves=8,
)
STORED = {
    "samples-2/collector.safetensors": 1,
    "sampled-1/resume.safetensors": 1,
    "run-1/checkpoint.safetensors": 1,
    "run-2/checkpoint.safetensors": 2,
    "state-files/collector-2.safetensors": 2,
    "state-files/resume-2.safetensors": 2,
    "state-files/checkpoint-3.safetensors": 3,
}


@given(STATES)
def test_any_state_comes_back_and_the_library_opens_its_file(tmp_path_factory, state):
    state_file.write(path := tmp_path_factory.mktemp("state") / "file", state, 1)
    assert_same(state_file.read(path, 1), state)
    assert all(name.isdigit() for name in safetensors.torch.load_file(path))


@pytest.mark.parametrize("name", STORED)
def test_a_stored_file_opens_and_a_changed_bit_is_named(name, tmp_path):
    path = shutil.copy(FIXTURES / name, tmp_path / "file")
    assert state_file.read(path, STORED[name])
    with pytest.raises(ValueError, match="upgrade"):
        state_file.read(path, STORED[name] - 1)
    content = path.read_bytes()
    path.write_bytes(content[:-1] + bytes([content[-1] ^ 1]))
    with pytest.raises(ValueError, match="file is damaged"):
        state_file.read(path, 3)


def test_a_changed_number_in_the_metadata_is_named(tmp_path):
    state_file.write(path := tmp_path / "file", {"step": 1234}, 1)
    path.write_bytes(path.read_bytes().replace(b"1234", b"1235"))
    with pytest.raises(ValueError, match="file is damaged"):
        state_file.read(path, 1)


@pytest.mark.parametrize(
    ("earlier", "later"),
    [("sampled-1/resume", "resume-2"), ("run-2/checkpoint", "checkpoint-3")],
)
def test_the_common_container_holds_what_the_earlier_ones_did(earlier, later):
    paths = FIXTURES / f"{earlier}.safetensors", FIXTURES / "state-files" / f"{later}.safetensors"
    assert_same(*(state_file.read(path, 3) for path in paths))
