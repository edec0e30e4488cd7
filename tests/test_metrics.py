import math

import numpy as np
import pytest
import torch
from clouds import seeded
from torch.testing import assert_close

import torchsample as ts


def test_psnr():
    black = torch.zeros(4, 3, dtype=torch.uint8)
    assert float(ts.psnr(black, black + 51)) == pytest.approx(20 * math.log10(5))
    assert ts.psnr(black, black + 1, peak=1) == 0 and ts.psnr(black, black) == math.inf
    with pytest.raises(ValueError, match="one shape"):
        ts.psnr(black, black[:, :1])


def test_colour_conversions():
    assert_close(ts.rgb_to_yuv(torch.tensor([255, 0, 0])), torch.tensor([76.245, 84.9815, 255]))
    rgb = torch.randint(256, (1000, 3), generator=seeded()).float()
    assert torch.equal(ts.yuv_to_rgb(ts.rgb_to_yuv(rgb)).round(), rgb)


@pytest.mark.parametrize("peak", [np.uint8(255), np.int16(255), np.float16(1023)])
def test_a_narrow_peak_does_not_overflow(peak):
    a = torch.zeros(4)
    assert ts.psnr(a, a + 1, peak) == ts.psnr(a, a + 1, int(peak))


@pytest.mark.parametrize("convert", [ts.rgb_to_yuv, ts.yuv_to_rgb])
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_colours_are_rounded_once(convert, dtype):
    colors = torch.randint(256, (1000, 3), generator=seeded(), dtype=torch.uint8)
    assert torch.equal(convert(colors.to(dtype)), convert(colors).to(dtype))
