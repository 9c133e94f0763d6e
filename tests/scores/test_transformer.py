import torch

import ddiff
from ddiff.scores.transformer import Convolution
from tests.support import random_model


def test_the_convolution_sums_each_features_neighbours():
    layer, h = Convolution(ddiff.ModelConfig(width=8, convolution=3)), torch.randn(2, 5, 8)
    padded = torch.nn.functional.pad(h, (0, 0, 1, 1))
    expected = sum(padded[:, shift : shift + 5] * layer.weight[:, 0, shift] for shift in range(3))
    torch.testing.assert_close(layer(h), expected)


def test_without_attention_a_block_sees_as_far_as_its_convolution():
    network = random_model(ddiff.Absorbing(3), convolution=5).score.network
    network.blocks[0].attention.out.weight.data.zero_()
    x = torch.zeros(2, 9, dtype=torch.long)
    x[1, 4] = 1
    first, second = network(x, torch.ones(2))
    assert ((first - second).abs().amax(-1) > 1e-5).tolist() == [False] * 2 + [True] * 5 + [False] * 2
