"""Why an exchange with a device failed. Each message ends in the remedy."""


class Fault(Exception):
    quality = "device_error"
    """What the device's inputs show while it lasts."""


class PortFault(Fault):
    """The port itself is unusable, and must be opened again."""

    quality = "no_port"


class NoReply(Fault):
    quality = "no_reply"


class Garbled(NoReply):
    quality = "garbled"


class Refusal(Fault):
    """The device understood the request, and has no such function, address or value."""

    quality = "refused"
