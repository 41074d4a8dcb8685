"""An OPC UA client. asyncua is large, so this is imported only where a channel uses it."""

from hal.interface import HalError

try:
    from asyncua import ua
except ImportError:
    raise HalError(
        "OPC UA needs the opcua extra. Run pip install 'filterctl[opcua]', or for the "
        "service, sudo make install EXTRAS=opcua."
    ) from None

__all__ = ["ua"]
