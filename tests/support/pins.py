"""gpiozero's mock pins, and an MCP3x08 on them."""

import contextlib

from gpiozero import Device
from gpiozero.pins.mock import MockSPIDevice


@contextlib.contextmanager
def back_end(monkeypatch, name):
    monkeypatch.setenv("GPIOZERO_PIN_FACTORY", name or "")
    if name is None:
        monkeypatch.delenv("GPIOZERO_PIN_FACTORY")
    monkeypatch.setattr(Device, "pin_factory", None)
    if name == "mock":
        Device.ensure_pin_factory()
    yield Device.pin_factory
    if Device.pin_factory:
        Device.pin_factory.close()


class Mcp3x08(MockSPIDevice):
    """After a start bit, a mode bit and three of channel: a sample clock, a null, the counts."""

    def __init__(self, bits):
        super().__init__(11, 10, 9, 8)
        self.bits, self.counts = bits, [0] * 8

    def on_bit(self):
        if self.rx_buf == [False]:
            self.rx_buf = []
        elif len(self.rx_buf) == 5:
            self.tx_word(self.counts[self.rx_word() & 7], self.bits + 2)
