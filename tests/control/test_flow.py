import math

import numpy as np
import pytest

from control.flow.kalman_bank import KalmanBank
from control.flow.limits import Headroom
from control.flow.model_bank import STEP_S, PressureHistory
from control.flow.performance import score
from control.flow.pid import Gains, SampledPid, gains_for
from control.flow.pump import PumpCurve
from control.flow.regulator import Regulator
from control.flow.sampler import BalanceSampler
from control.flow.step_response import NoStep, StepModel, fit_step, ziegler_nichols


def commands(flows_l_min, gains, set_l_min=0.3, most_kpa=600):
    """The command after each sample, for a balance that shows these flows."""
    pid, litres = SampledPid(20), 0.0
    kpa = [pid.update(0, litres, set_l_min, gains, 0, most_kpa)]
    for k, flow in enumerate(flows_l_min, 1):
        litres += flow * gains.sample_time_s / 60
        kpa.append(pid.update(k * gains.sample_time_s, litres, set_l_min, gains, kpa[-1], most_kpa))
    return kpa[1:]


@pytest.mark.parametrize("controller", ["p", "pi", "pd", "pid"])
def test_each_classic_controller_follows_its_equation(controller):
    flows = np.array([0.1, 0.22, 0.35, 0.28, 0.31])
    error = 0.3 - flows
    integral = 5 / 40 * np.cumsum(error) * ("i" in controller)
    derivative = 2 / 5 * np.diff(error, prepend=error[0]) * ("d" in controller)
    expected = 20 + np.cumsum(100 * (error + integral + derivative))
    assert commands(flows, gains_for(controller, 100, 5, 40, 2)) == pytest.approx(expected)


def test_the_sum_does_not_wind_up_at_the_limit():
    kpa = commands([0.1] * 50 + [0.4], Gains(100, 5, 10), most_kpa=100)
    assert kpa[-2] == 100
    assert kpa[-1] <= 90


def test_nothing_is_summed_before_the_first_filtrate():
    assert commands([0, 0, 0], Gains(100, 5, 10)) == pytest.approx([50, 80, 110])


def test_a_new_set_point_gives_no_derivative_kick():
    pid, gains = SampledPid(100), Gains(100, 6, None, 60)
    for k, set_l_min in enumerate([0.2, 0.2, 0.3]):
        kpa = pid.update(6 * k, 0.02 * k, set_l_min, gains, 100, 600)
    assert kpa == pytest.approx(110)


def test_a_sample_that_spans_a_disturbance_is_dropped():
    pid, gains = SampledPid(100), Gains(100, 6)
    for time_s, litres in [(0, 0.0), (3, None), (4, 5.0), (6, 5.01), (10, 5.02)]:
        assert pid.update(time_s, litres, 0.2, gains, 100, 600) == pytest.approx(100)


@pytest.mark.parametrize(
    ("resistance", "flow_l_min"), [(1, 0.5), (500, 0.4), (2000, 0.2), (8000, 0.05)]
)
def test_a_pump_meets_a_resistance_on_its_curve_and_never_beyond(resistance, flow_l_min):
    pump = PumpCurve([(0.5, 100), (0.1, 400), (0.2, 400)])
    assert pump.meet(resistance) == pytest.approx(flow_l_min)


def test_a_weak_regulator_earns_headroom_and_a_dead_supply_does_not():
    def reached_kpa(measure):
        headroom, kpa = Headroom(), 0.0
        for _ in range(600):
            kpa = min(kpa + 1, headroom.ceiling_kpa(kpa, measure(kpa)))
        return kpa

    assert reached_kpa(lambda kpa: 0.6 * kpa) == 600
    assert reached_kpa(lambda kpa: min(kpa, 100)) < 200


def test_the_scores_of_a_first_order_rise_are_the_textbooks():
    time_s = np.arange(0.01, 100, 0.01)
    scores = score(time_s, 0.2 * -np.expm1(-time_s / 4), 0.2)
    assert scores[:3] == pytest.approx((2, 4, 16), rel=0.01)
    assert scores.settling_s == pytest.approx(4 * math.log(20), abs=0.02)
    assert scores.overshoot_pct == 0


def test_an_oscillation_that_ends_inside_the_band_has_not_settled():
    time_s = np.arange(0.1, 100.05, 0.1)
    scores = score(time_s, 1 + 0.2 * np.sin(math.tau * time_s / 10), 1)
    assert (scores.settling_s, scores.overshoot_pct) == (None, pytest.approx(20))


def test_a_slow_balance_is_sampled_when_it_changes():
    sampler = BalanceSampler(0.004)
    for tick in range(15):
        sampler.add(tick / 10, 0.004 * (tick // 10))
    assert sampler.take() == (1.0, 0.004, True)
    assert sampler.take() is None


def test_a_jump_is_left_out_of_the_samples_but_a_torrent_is_soon_believed():
    def last_sample(volume_l):
        sampler = BalanceSampler(0.004)
        for tick in range(40):
            sampler.take()
            sampler.add(tick / 10, volume_l(tick / 10))
        return sampler.take()

    assert last_sample(lambda s: 0.004 * s + 0.05 * (s > 1)).volume_l == pytest.approx(0.0152)
    assert last_sample(lambda s: 0.2 * s).joined


def test_rounding_counts_as_noise_though_it_beats_too_slowly_to_scatter():
    sampler, errors_l = BalanceSampler(0.004), []
    for second in range(200):
        true_l = 0.004005 * second
        sampler.add(second, round(true_l, 3))
        if sample := sampler.take():
            errors_l.append(sample.volume_l - true_l)
    assert math.sqrt(sampler.variance_l2) == pytest.approx(np.std(errors_l), rel=0.2)


@pytest.mark.parametrize(
    ("edge_kpa", "lag_s", "found"), [(0, 1.5, False), (10, 1.5, True), (10, 0.2, True)]
)
def test_a_slow_regulator_under_a_quick_rise_has_no_dead_band(edge_kpa, lag_s, found):
    regulator, kpa = Regulator(), 0.0
    for tick in range(50):
        command_kpa = 2 + 0.6 * max(0, tick - 5)
        goal_kpa = (command_kpa - 2) * (command_kpa >= edge_kpa)
        kpa -= (goal_kpa - kpa) * math.expm1(-0.1 / lag_s)
        regulator.observe(0.1, command_kpa, kpa)
    assert bool(regulator.dead_band_kpa) == found


def test_a_first_gain_that_is_lost_in_the_noise_does_not_rule_out_a_long_delay():
    history = PressureHistory()
    model = KalmanBank(history, 13, anchored=True)
    for step in range(27):
        history.hold(max(2, 2 * step - 17), STEP_S)
    model.update(0, STEP_S, 0.31, 0.05**2)
    before_s = model.delay_s
    history.hold(36, STEP_S)
    model.update(0, STEP_S, 0.27, 0.05**2)
    assert model.delay_s == pytest.approx(before_s, rel=0.2)


def identified(delay_s, sign=1):
    """Two pressures on a bare cloth that passes the reference flow at 50 kPa."""
    history = PressureHistory()
    model = KalmanBank(history, 6, anchored=True)
    for time_s in np.arange(1, 61) * STEP_S:
        history.hold(20 if time_s <= 15 else 60, STEP_S)
        integral = 20 * (time_s - delay_s) + 40 * max(time_s - delay_s - 15, 0)
        if integral > 0:
            model.update(0, STEP_S, sign * integral / 50, 1e-4)
    return model


@pytest.mark.parametrize("delay_s", [0.5, 2, 4])
def test_the_resistance_and_the_delay_are_identified(delay_s):
    model = identified(delay_s)
    assert model.delay_s == pytest.approx(delay_s, abs=0.3)
    assert model.need(1, 0).kpa == pytest.approx(50, rel=0.02)
    assert not model.lost


def test_a_model_that_nothing_explains_says_so():
    assert identified(1, sign=-1).lost


def water_step(from_kpa, to_kpa):
    """0.002 L/min per kPa, behind a dead time of 3 s and a lag of 5 s."""
    time_s = np.arange(0, 120, 0.5)
    since_s = np.maximum(time_s - 63, 0)
    integral = from_kpa * time_s + (to_kpa - from_kpa) * (since_s + 5 * np.expm1(-since_s / 5))
    noise_l = np.random.default_rng(0).normal(0, 5e-5, time_s.size)
    return time_s, np.where(time_s < 60, from_kpa, to_kpa), 0.002 * integral / 60 + noise_l


@pytest.mark.parametrize("pressures", [(100.0, 200.0), (200.0, 100.0), (0.0, 150.0)])
def test_a_step_on_water_gives_the_dead_time_model(pressures):
    assert fit_step(*water_step(*pressures))[:3] == pytest.approx((3, 5, 0.002), rel=0.05)


def test_a_record_with_no_step_or_no_answer_is_refused():
    time_s, pressure_kpa, litres = water_step(100.0, 200.0)
    with pytest.raises(NoStep, match="no step"):
        fit_step(time_s, 0 * pressure_kpa + 100, litres)
    with pytest.raises(NoStep, match="no filtrate"):
        fit_step(time_s, pressure_kpa, 0 * litres)
    with pytest.raises(NoStep, match="does not follow"):
        fit_step(time_s, pressure_kpa, litres + 0.05 * np.sin(time_s / 3))


def test_ziegler_nichols_settings_stand_in_the_papers_ratios():
    # Tarleton: K = 1.22e5 for P; 1.10e5 and 71.8 s for PI; 1.47e5, 43.1 s and 10.8 s for PID.
    settings = ziegler_nichols(StepModel(16.55, 3.76, 0.002, *[0] * 8), sample_time_s=5)
    assert settings["p"].gain_kpa_per_l_min == pytest.approx(122 / 0.6, rel=0.005)
    assert settings["pi"] == pytest.approx((110 / 0.6, 5, 71.8, 0), rel=0.005)
    assert settings["pid"] == pytest.approx((147 / 0.6, 5, 43.1, 10.8), rel=0.005)
