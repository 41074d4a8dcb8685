"""The pressure that a feed asks of the regulator."""

from firmware_py.config.root import Config


class FeedDrive:
    def __init__(self, config: Config) -> None:
        self.config = config
        self.flow_set_l_min: float | None = None
        self.at_limit = False
        self._kpa = config.feed.start_pressure_kpa if config.feed else 0.0
        self._sample = (0.0, 0.0)

    def regulator_kpa(
        self, time_s: float, pressure_kpa: float | None, filtrate_l: float | None, disturbed: bool
    ) -> float:
        feed = self.config.feed
        assert feed is not None
        if feed.mode == "constant_pressure":
            share = min(1.0, time_s / feed.ramp_s) if feed.ramp_s else 1.0
            start = feed.start_pressure_kpa
            return start + share * ((feed.pressure_kpa or 0.0) - start)
        self.flow_set_l_min = feed.flow_l_min
        then_s, then_l = self._sample
        if filtrate_l is not None and time_s - then_s >= feed.sample_time_s - 1e-6:
            error = (feed.flow_l_min or 0.0) - 60 * (filtrate_l - then_l) / (time_s - then_s)
            most = self.config.filter.max_pressure_kpa or 0.0
            self._kpa = min(most, max(0.0, self._kpa + (feed.gain_kpa_per_l_min or 167) * error))
            self.at_limit = self._kpa >= most
            self._sample = (time_s, filtrate_l)
        return float(self._kpa)
