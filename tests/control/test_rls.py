import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from control.filtration.rls import RuthRls


def noisy_parabola(size, offset_s=0.0):
    volume = np.linspace(0, size, 500)
    noise_s = np.random.default_rng(1).normal(0, 0.5, 500)
    return volume, 400 * (volume / size) ** 2 + 15 * volume / size + offset_s + noise_s


@pytest.mark.parametrize("size", [1e-6, 1e-3, 1, 5e3, 1e6])
@pytest.mark.parametrize("offset", [False, True])
def test_rls_equals_batch_least_squares_at_any_scale(size, offset):
    volume, time_s = noisy_parabola(size, 3.0 * offset)
    rls = RuthRls(offset=offset)
    for sample in zip(volume.tolist(), time_s.tolist(), strict=True):
        rls.update(*sample)

    design = np.vander(volume / size, 3)[:, : 2 + offset]
    fitted, (squares,), *_ = np.linalg.lstsq(design, time_s)
    spread = np.linalg.inv(design.T @ design) * squares / (500 - 2 - offset)
    assert (rls.a * size**2, rls.b * size) == pytest.approx(fitted[:2], rel=1e-9)
    assert rls.offset == pytest.approx(fitted[2] if offset else 0, rel=1e-9)
    assert rls.covariance() == pytest.approx(
        (spread[0, 0] / size**4, spread[0, 1] / size**3, spread[1, 1] / size**2), rel=1e-6, abs=0
    )


def test_one_volume_repeated_determines_nothing():
    rls = RuthRls()
    for time_s in range(100):
        rls.update(0.3, time_s)
    assert not rls.determined
    assert rls.covariance() is None


_NUMBERS = st.floats(-1e9, 1e9) | st.sampled_from([math.nan, math.inf, 1e300, 0.0])


@given(st.lists(st.tuples(_NUMBERS, _NUMBERS), max_size=30), st.booleans())
def test_no_samples_make_it_nan_or_its_covariance_negative(samples, offset):
    rls = RuthRls(offset=offset)
    for sample in samples:
        rls.update(*sample)
    assert math.isfinite(rls.a + rls.b + rls.offset)
    of_a, between, of_b = rls.covariance() or (0, 0, 0)
    assert min(of_a, of_b) >= 0
    assert abs(between) <= of_a**0.5 * of_b**0.5 * (1 + 1e-6) + 1e-150
