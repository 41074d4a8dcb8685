"""Sparkplug B's protobuf payload, declared from a table.

Generated code would tie filterctl to the protobuf release that made it.
"""

from collections.abc import Iterable, Mapping
from enum import IntEnum
from typing import Any, NamedTuple

from google.protobuf import descriptor_pb2, descriptor_pool, message_factory
from google.protobuf.message import DecodeError

Value = bool | int | float | str | None


class DataType(IntEnum):
    INT32 = 3
    INT64 = 4
    DOUBLE = 10
    BOOLEAN = 11
    STRING = 12


class Metric(NamedTuple):
    name: str
    kind: DataType
    value: Value
    time_ms: int
    properties: Mapping[str, bool | int | float | str] | None = None


class Write(NamedTuple):
    """A metric in a command."""

    name: str
    value: Value
    time_ms: int | None


_VALUES = ("int:uint32", "long:uint64", "float:float", "double:double", "boolean:bool")


def _one_of(first: int) -> dict[int, str]:
    fields = (field.replace(":", "_value:") for field in (*_VALUES, "string:string"))
    return dict(enumerate(fields, first))


_MESSAGES = {
    "Payload": {1: "timestamp:uint64", 2: "metrics:Metric[]", 3: "seq:uint64"},
    "Metric": {
        1: "name:string",
        3: "timestamp:uint64",
        4: "datatype:uint32",
        5: "is_historical:bool",
        7: "is_null:bool",
        9: "properties:PropertySet",
        **_one_of(10),
    },
    "PropertySet": {1: "keys:string[]", 2: "values:PropertyValue[]"},
    "PropertyValue": {1: "type:uint32", **_one_of(3)},
}
_FIELDS = {
    DataType.INT32: "int_value",
    DataType.INT64: "long_value",
    DataType.DOUBLE: "double_value",
    DataType.BOOLEAN: "boolean_value",
    DataType.STRING: "string_value",
}
_PROPERTY_TYPES = {
    bool: DataType.BOOLEAN,
    int: DataType.INT32,
    float: DataType.DOUBLE,
    str: DataType.STRING,
}
_SIGNED_BITS = {1: 8, 2: 16, 3: 32, 4: 64}
_UNSIGNED = (5, 6, 7, 8)


def _payload_class() -> Any:
    # proto2, so that a zero or a false is really written.
    file = descriptor_pb2.FileDescriptorProto(name="spb.proto", package="spb", syntax="proto2")
    for name, fields in _MESSAGES.items():
        message = file.message_type.add(name=name)
        for number, declaration in fields.items():
            _declare(message, number, *declaration.split(":"))
    pool: Any = descriptor_pool.DescriptorPool()
    pool.Add(file)
    return message_factory.GetMessageClass(pool.FindMessageTypeByName("spb.Payload"))


def _declare(message: Any, number: int, name: str, kind: str) -> None:
    field = message.field.add(name=name, number=number)
    field.label = field.LABEL_REPEATED if kind.endswith("[]") else field.LABEL_OPTIONAL
    kind = kind.removesuffix("[]")
    if kind in _MESSAGES:
        field.type, field.type_name = field.TYPE_MESSAGE, f".spb.{kind}"
    else:
        field.type = getattr(field, f"TYPE_{kind.upper()}")
    if name.endswith("_value"):
        if not message.oneof_decl:
            message.oneof_decl.add(name="value")
        field.oneof_index = 0


_Payload = _payload_class()


def encode(
    metrics: Iterable[Metric], time_ms: int | None, seq: int | None, historical: bool = False
) -> bytes:
    """Every metric carries its datatype: common decoders cannot do without it."""
    payload = _Payload(timestamp=time_ms, seq=seq)
    add = payload.metrics.add
    for name, kind, value, metric_ms, properties in metrics:
        metric = add(name=name, timestamp=metric_ms or None, datatype=kind)
        if historical:
            metric.is_historical = True
        if value is None:
            metric.is_null = True
        else:
            setattr(metric, _FIELDS[kind], value)
        for key, setting in (properties or {}).items():
            metric.properties.keys.append(key)
            code = _PROPERTY_TYPES[type(setting)]
            metric.properties.values.add(type=code, **{_FIELDS[code]: setting})
    encoded: bytes = payload.SerializeToString()
    return encoded


def decode_writes(content: bytes) -> list[Write]:
    """Raises ValueError if it is not a Sparkplug payload."""
    try:
        payload = _Payload.FromString(content)
    except (DecodeError, UnicodeError) as error:
        raise ValueError(error) from None
    return [
        Write(_text(metric.name), _value(metric), payload.timestamp or metric.timestamp or None)
        for metric in payload.metrics
    ]


def _text(text: str | bytes) -> str:
    return text.decode(errors="replace") if isinstance(text, bytes) else text


def _value(metric: Any) -> Value:
    field = metric.WhichOneof("value")
    if field is None or metric.is_null:
        return None
    value: bool | int | float | str = getattr(metric, field)
    if field == "string_value":
        return _text(metric.string_value)
    if field == "float_value":
        return float(f"{value:.7g}")  # 0.3 rather than 0.30000001192
    if type(value) is int and metric.datatype not in _UNSIGNED:
        bits = _SIGNED_BITS.get(metric.datatype, 32 if field == "int_value" else 64)
        return int((value + 2 ** (bits - 1)) % 2**bits - 2 ** (bits - 1))  # two's complement
    return value
