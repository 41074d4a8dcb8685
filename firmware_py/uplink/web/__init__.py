"""The operator's page, its JSON, `/healthz` and `/metrics`."""

from firmware_py.uplink.web.server import serve

__all__ = ["serve"]
