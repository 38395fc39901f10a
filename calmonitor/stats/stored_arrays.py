"""NumPy arrays and generators as fields of a `Document`."""

import base64
from collections.abc import Callable
from operator import attrgetter
from typing import Annotated, Literal

import numpy as np
from pydantic import GetPydanticSchema
from pydantic_core import core_schema
from typing_extensions import TypedDict

from calmonitor.stats.log_odds import Floats, Integers


class _Packed(TypedDict):
    float64: str
    """Little-endian, in base 64."""
    shape: list[int]


def _pack(array: Floats) -> _Packed:
    return {"float64": base64.b64encode(array.astype("<f8").tobytes()).decode(), "shape": list(array.shape)}


def _unpack(stored: _Packed) -> Floats:
    return np.frombuffer(base64.b64decode(stored["float64"]), "<f8").astype(np.float64).reshape(stored["shape"])


def _pack_integers(array: Integers) -> str:
    return base64.b64encode(array.astype("<i8").tobytes()).decode()


def _unpack_integers(stored: str) -> Integers:
    return np.frombuffer(base64.b64decode(stored), "<i8").astype(np.int64)


class _GeneratorState(TypedDict):
    bit_generator: Literal["PCG64"]
    state: dict[str, int]
    has_uint32: int
    uinteger: int


def _generator(state: _GeneratorState) -> np.random.Generator:
    bits: np.random.BitGenerator = np.random.PCG64(0)
    bits.state = state
    return np.random.Generator(bits)


def _stored_as(form: object, read: Callable[..., object], write: Callable[..., object]) -> GetPydanticSchema:
    dump = core_schema.plain_serializer_function_ser_schema(write)
    return GetPydanticSchema(
        lambda _, handler: core_schema.no_info_after_validator_function(
            read, handler.generate_schema(form), serialization=dump
        )
    )


ListedIntegers = Annotated[Integers, _stored_as(list[int], np.array, np.ndarray.tolist)]
ListedFloats = Annotated[Floats, _stored_as(list[float], np.array, np.ndarray.tolist)]
ListedMatrix = Annotated[Floats, _stored_as(list[list[float]], np.array, np.ndarray.tolist)]
# For large arrays, of any shape.
PackedFloats = Annotated[Floats, _stored_as(_Packed, _unpack, _pack)]
PackedIntegers = Annotated[Integers, _stored_as(str, _unpack_integers, _pack_integers)]
StoredGenerator = Annotated[
    np.random.Generator, _stored_as(_GeneratorState, _generator, attrgetter("bit_generator.state"))
]
