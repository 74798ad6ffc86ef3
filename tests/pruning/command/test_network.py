import pytest
import torch

from qsgmc.pruning.command.network import NETWORKS, Network, score


def test_scores():
    scores = score(torch.tensor([[0.9, 0.1], [0.9, 0.1], [0.25, 0.75]]), torch.tensor([0, 1, 1]))
    assert scores == pytest.approx({"accuracy": 2 / 3, "nll": 0.898543, "ece": (0.8 + 0.25) / 3}, rel=1e-5)


def test_dense_tensors_undo_the_centring():
    model, plain, centre, inputs = Network(), Network(), torch.randn(784), torch.randn(5, 784)
    plain.load_state_dict(model.dense(centre))
    torch.testing.assert_close(plain(inputs), model(inputs - centre))


@pytest.mark.parametrize("kind", NETWORKS.values())
def test_cutting_off_units_without_weights_changes_no_output(kind):
    model, inputs = kind(), torch.randn(3, *kind.shape)
    assert sum(layer.weight.numel() for layer in model.layers) == kind.weights
    for layer in model.layers[:-1]:
        layer.weight.data[1::2] = 0
    narrow, wide = model.narrowed(tuple(count // 2 for count in kind.units)), kind()
    wide.load_state_dict(narrow.dense(torch.zeros(784)))
    assert [len(layer.weight) for layer in narrow.layers[:-1]] == [count // 2 for count in kind.units]
    for each in (narrow, wide):
        torch.testing.assert_close(each(inputs), model(inputs))
