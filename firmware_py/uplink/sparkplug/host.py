"""The primary host's STATE."""

import msgspec


class _State(msgspec.Struct):
    online: bool
    timestamp: float


class PrimaryHost:
    """With no host id, there is nobody to wait for."""

    def __init__(self, host_id: str | None) -> None:
        self.topic = f"spBv1.0/STATE/{host_id}" if host_id else None
        self.forget()

    def forget(self) -> None:
        self.is_online = self.topic is None
        self._believed_ms: float | None = None

    def hear(self, payload: bytes) -> None:
        try:
            state = msgspec.json.decode(payload, type=_State)
        except (msgspec.DecodeError, UnicodeError, RecursionError):
            return
        # An older one is the late will of an earlier session of the host.
        if self._believed_ms is None or state.timestamp >= self._believed_ms:
            self.is_online, self._believed_ms = state.online, state.timestamp
