"""A noisy, quantised convolution is the same whether or not it is unfolded into patches."""

import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

import torchmem as tm
from tests.support.devices import OXIDE

FLAWS = {"read_noise": 0.05, "dac_bits": 5, "adc_bits": 6, "offset": 0.1}


def both_ways(conv, x, flaws, **options):
    """An input that needs a gradient goes patch by patch."""
    options |= {"imperfections": tm.Imperfections(**flaws), "calibration": x, "include": "all"}
    nets = (conv.to_memristive(seed=1, write=False, **options) for _ in range(2))
    return [net(x.clone().requires_grad_(bool(at))).detach() for at, net in enumerate(nets)]


@given(
    st.integers(1, 3),
    st.sets(st.sampled_from(sorted(FLAWS)), min_size=1),
    st.sampled_from([None, (4, 2), (8, 5), (8, 6), (4, 12)]),
    st.lists(st.booleans(), min_size=4, max_size=4),
)
def test_any_geometry_and_tiling(dimensions, names, tile, choices):
    strided, digital_bias, thresholds, batched = choices
    kind = getattr(nn, f"Conv{dimensions}d")
    conv = kind(3, 3, 2, 1 + strided, 1, 2 - strided, dtype=torch.float64)
    x = torch.randn(*[2] * batched, 3, *[4] * dimensions).double()
    options = {
        "tile": tile,
        "digital_bias": digital_bias,
        "memristor": OXIDE if thresholds else None,
    }
    torch.testing.assert_close(*both_ways(conv, x, {n: FLAWS[n] for n in names}, **options))


def test_the_random_numbers_are_the_same_across_chunks():
    conv, x = nn.Conv2d(64, 3, 3).double(), torch.randn(5, 64, 50, 50).double()
    torch.testing.assert_close(*both_ways(conv, x, FLAWS, tile=(256, 256)))
    net = conv.to_memristive(imperfections=tm.Imperfections(read_noise=0.1), write=False)
    assert net(x[:0]).shape == (0, 3, 48, 48)
