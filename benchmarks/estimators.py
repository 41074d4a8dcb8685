"""One RLS update beside padasip's, and one Kalman step beside filterpy's."""

import timeit

import numpy as np
from filterpy.kalman import KalmanFilter
from padasip.filters import FilterRLS

from benchmarks.site import markdown
from control.filtration.rls import RuthRls
from control.froth.ar2 import Ar2, Ar2Kalman

SAMPLES = 2000


def each_us(run):
    return 1e6 * min(timeit.repeat(run, number=1, repeat=7)) / SAMPLES


def rls_us():
    volumes = np.linspace(0.01, 1, SAMPLES)
    samples = list(zip(volumes.tolist(), (400 * volumes**2 + 15 * volumes).tolist(), strict=True))
    regressors = [(np.array([volume**2, volume]), y) for volume, y in samples]
    ours, theirs = RuthRls(), FilterRLS(2, mu=1.0, w="zeros")
    return (
        each_us(lambda: [ours.update(volume, y) for volume, y in samples]),
        each_us(lambda: [theirs.adapt(y, x) for x, y in regressors]),
    )


def kalman_us():
    errors_m = np.random.default_rng(0).normal(0, 0.02, SAMPLES).tolist()
    model, ours, theirs = Ar2(0.6, 0.3, 4e-4), Ar2Kalman(), KalmanFilter(2, 1)
    theirs.F, theirs.H = np.array([[0, 1], [0.3, 0.6]]), np.array([[0.0, 1.0]])
    theirs.Q, theirs.R = np.diag([0, 4e-4]), np.array([[4e-4]])
    return (
        each_us(lambda: [ours.step(error_m, model) for error_m in errors_m]),
        each_us(lambda: [(theirs.update(error_m), theirs.predict()) for error_m in errors_m]),
    )


def table():
    measured = {"RLS update; padasip": rls_us(), "`ar2` Kalman step; filterpy": kalman_us()}
    rows = [
        (name, f"{ours:.2f} µs", f"{theirs:.1f} µs", f"{theirs / ours:.0f} times")
        for name, (ours, theirs) in measured.items()
    ]
    return markdown(("Step; peer", "filterctl", "Peer", "Faster"), rows)


if __name__ == "__main__":
    print(table())
