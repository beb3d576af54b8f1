"""Short vectors for kernels: a run of numbers that the processor holds in registers, and works on at once.

Numba vectorises a simple loop by itself. It does not keep a sum in registers across an inner loop, nor work on several
long chains side by side, and the hottest kernels need both. With these, such a kernel is still plain Python::

    sums = filled(np.float32(0), 32)
    for k in range(taps.size):
        sums = sums + taps[k] * load(row, x + k, 32)
    store(out, x, sums)

Each lane is rounded exactly as a lone number would be, so a pixel does not depend on the lane that it falls in.
A number beside a vector stands for every lane. Arrays are contiguous and indexed flat.
As elsewhere in a kernel, bounds are checked only under ``NUMBA_BOUNDSCHECK=1``.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils, config
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from specklesim.base.jit import inlined

#: How many float32 one of this processor's registers holds. It decides speed alone.
REGISTER = 16 if binding.get_host_cpu_features().get("avx512f") else 8

_INDEX = ir.IntType(32)
#: LLVM's instruction for each operator. Integers are unsigned.
_ON_FLOATS = {operator.add: "fadd", operator.sub: "fsub", operator.mul: "fmul", operator.truediv: "fdiv"}
_ON_INTEGERS = {
    operator.add: "add",
    operator.sub: "sub",
    operator.mul: "mul",
    operator.and_: "and_",
    operator.or_: "or_",
    operator.xor: "xor",
    operator.lshift: "shl",
    operator.rshift: "lshr",
}
#: These give lanes of booleans. With NaN they are false.
_COMPARISONS = {operator.lt: "<", operator.le: "<=", operator.gt: ">", operator.eq: "=="}


class Lanes(types.Type):
    """Numba's type for `count` numbers of `dtype`. LLVM spreads them over as many registers as the processor needs."""

    def __init__(self, dtype: Any, count: int) -> None:
        self.dtype = dtype
        self.count = count
        super().__init__(f"Lanes({dtype}, {count})")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Lanes) -> None:
        element = manager.lookup(kind.dtype).get_value_type()
        super().__init__(manager, kind, ir.VectorType(element, kind.count))


def _shuffled(builder: Any, first: Any, second: Any, order: list[int]) -> Any:
    """Return the lanes that `order` picks from two vectors laid end to end."""
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(_INDEX, len(order)), order))


def _as_lanes(context: Any, builder: Any, signature: Any, arguments: Any) -> list[Any]:
    """Return every argument as a vector of the result's type."""
    kind = signature.return_type
    blank = ir.Constant(context.get_value_type(kind), ir.Undefined)
    vectors = []
    for given, value in zip(signature.args, arguments, strict=True):
        if not isinstance(given, Lanes):
            number = context.cast(builder, value, given, kind.dtype)
            value = _shuffled(
                builder, builder.insert_element(blank, number, _INDEX(0)), blank, [0] * kind.count
            )
        vectors.append(value)
    return vectors


def _common_type(left: Any, right: Any) -> Lanes | None:
    vectors = {kind for kind in (left, right) if isinstance(kind, Lanes)}
    if len(vectors) == 1:
        return vectors.pop()
    return None


def _define(operation: Callable[..., Any]) -> None:
    type_callable(operation)(lambda _context: lambda left, right: _common_type(left, right))

    @lower_builtin(operation, Lanes, Lanes)
    @lower_builtin(operation, Lanes, types.Number)
    @lower_builtin(operation, types.Number, Lanes)
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        names = _ON_FLOATS if isinstance(signature.return_type.dtype, types.Float) else _ON_INTEGERS
        return getattr(builder, names[operation])(*_as_lanes(context, builder, signature, arguments))


for _operation in _ON_FLOATS | _ON_INTEGERS:
    _define(_operation)


def _define_comparison(operation: Callable[..., Any]) -> None:
    @type_callable(operation)
    def result_type(_context: Any) -> Any:
        return lambda left, _right: Lanes(types.boolean, left.count) if isinstance(left, Lanes) else None

    @lower_builtin(operation, Lanes, Lanes)
    @lower_builtin(operation, Lanes, types.Number)
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = signature.args[0]
        compare = builder.fcmp_ordered if isinstance(kind.dtype, types.Float) else builder.icmp_unsigned
        return compare(
            _COMPARISONS[operation], *_as_lanes(context, builder, kind(*signature.args), arguments)
        )


for _operation in _COMPARISONS:
    _define_comparison(_operation)


def _address(context: Any, builder: Any, kind: Any, array: Any, start: Any, count: int) -> Any:
    """Return the address of ``array.flat[start]``, from which `count` elements will be used."""
    if kind.layout != "C":
        raise TypeError(f"lanes need a contiguous array, not {kind}")
    fields = context.make_array(kind)(context, builder, array)
    if config.BOUNDSCHECK:
        for index in (start, builder.add(start, start.type(count - 1))):
            cgutils.do_boundscheck(context, builder, index, fields.nitems)
    return builder.gep(fields.data, [start])


def _load(builder: Any, address: Any, count: int) -> Any:
    vector = ir.VectorType(address.type.pointee, count)
    return builder.load(builder.bitcast(address, vector.as_pointer()), align=1)


@intrinsic(prefer_literal=True)
def filled(_context: Any, value: Any, count: Any) -> Any:
    """Put one number in every lane. Here and below, `count` is a constant."""
    kind = Lanes(value, count.literal_value)

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return _as_lanes(context, builder, kind(value), arguments[:1])[0]

    return kind(value, count), generate


@intrinsic(prefer_literal=True)
def load(_context: Any, array: Any, _start: Any, count: Any) -> Any:
    """Load ``array.flat[start : start + count]``."""

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, array, arguments[0], arguments[1], count.literal_value)
        return _load(builder, address, count.literal_value)

    return Lanes(array.dtype, count.literal_value)(array, types.int64, count), generate


@intrinsic
def store(_context: Any, array: Any, _start: Any, values: Any) -> Any:
    """Write the lanes' bits to ``array.flat[start:]``."""

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        covered = values.count * values.dtype.bitwidth // array.dtype.bitwidth
        address = _address(context, builder, array, arguments[0], arguments[1], covered)
        builder.store(arguments[2], builder.bitcast(address, arguments[2].type.as_pointer()), align=1)

    return types.void(array, types.int64, values), generate


@intrinsic
def prefetch(_context: Any, array: Any, _index: Any) -> Any:
    """Have ``array.flat[index]`` brought into the cache, for a walk that the processor cannot foresee. Any index is safe."""

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        data = context.make_array(array)(context, builder, arguments[0]).data
        address = builder.bitcast(builder.gep(data, [arguments[1]]), cgutils.voidptr_t)
        signature = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _INDEX, _INDEX, _INDEX])
        function = cgutils.get_or_insert_function(builder.module, signature, "llvm.prefetch.p0")
        builder.call(function, [address, _INDEX(0), _INDEX(3), _INDEX(1)])  # to read, to keep, as data

    return types.void(array, types.int64), generate


def _call(builder: Any, name: str, vectors: Any) -> Any:
    """Call one of LLVM's own functions of float vectors."""
    vector = vectors[0].type
    name = f"llvm.{name}.v{vector.count}{vector.element.intrinsic_name}"
    signature = ir.FunctionType(vector, [vector] * len(vectors))
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), vectors)


@intrinsic
def multiply_add(_context: Any, a: Any, b: Any, c: Any) -> Any:
    """Return a·b + c, where `c` is lanes. It takes one instruction and one rounding, on a processor that has it."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _call(builder, "fmuladd", _as_lanes(context, builder, signature, arguments))

    return c(a, b, c), generate


@intrinsic
def interleaved(_context: Any, first: Any, second: Any) -> Any:
    """Return the lanes of two vectors in turn."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        order = [lane + offset for lane in range(first.count) for offset in (0, first.count)]
        return _shuffled(builder, arguments[0], arguments[1], order)

    return Lanes(first.dtype, 2 * first.count)(first, second), generate


def _joined(builder: Any, parts: list[Any]) -> Any:
    """Join vectors end to end. Their number is a power of 2."""
    while len(parts) > 1:
        order = list(range(2 * parts[0].type.count))
        parts = [_shuffled(builder, parts[n], parts[n + 1], order) for n in range(0, len(parts), 2)]
    return parts[0]


@intrinsic(prefer_literal=True)
def gather(_context: Any, array: Any, indices: Any, _start: Any, count: Any, run: Any) -> Any:
    """Load ``array.flat[index : index + run]`` for each of ``indices[start : start + count]``, end to end."""

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        first = _address(context, builder, indices, arguments[1], arguments[2], count.literal_value)
        runs = []
        for n in range(count.literal_value):
            index = builder.load(builder.gep(first, [_INDEX(n)]))
            index = context.cast(builder, index, indices.dtype, types.int64)
            address = _address(context, builder, array, arguments[0], index, run.literal_value)
            runs.append(_load(builder, address, run.literal_value))
        return _joined(builder, runs)

    kind = Lanes(array.dtype, count.literal_value * run.literal_value)
    return kind(array, indices, types.int64, count, run), generate


@intrinsic
def joined(_context: Any, first: Any, second: Any) -> Any:
    """Join two vectors end to end."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return _joined(builder, list(arguments))

    return Lanes(first.dtype, 2 * first.count)(first, second), generate


@intrinsic(prefer_literal=True)
def deinterleaved(_context: Any, values: Any, run: Any) -> Any:
    """Split the lanes into two vectors, a `run` of them to each in turn."""
    half = Lanes(values.dtype, values.count // 2)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        halves = []
        for parity in (0, 1):
            order = [lane for lane in range(values.count) if lane // run.literal_value % 2 == parity]
            halves.append(_shuffled(builder, arguments[0], arguments[0], order))
        return context.make_tuple(builder, signature.return_type, halves)

    return types.UniTuple(half, 2)(values, run), generate


@intrinsic
def viewed(_context: Any, values: Any, dtype: Any) -> Any:
    """Reinterpret the same bits as another type, as an array's `view` does."""
    element = dtype.instance_type
    kind = Lanes(element, values.count * values.dtype.bitwidth // element.bitwidth)

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], context.get_value_type(kind))

    return kind(values, dtype), generate


@intrinsic
def converted(_context: Any, values: Any, dtype: Any) -> Any:
    """Convert floats to another precision, or to or from integers. Here integers count as signed."""
    kind = Lanes(dtype.instance_type, values.count)

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        if isinstance(values.dtype, types.Integer):
            convert = builder.sitofp
        elif isinstance(kind.dtype, types.Integer):
            convert = builder.fptosi
        elif values.dtype.bitwidth < kind.dtype.bitwidth:
            convert = builder.fpext
        else:
            convert = builder.fptrunc
        return convert(arguments[0], context.get_value_type(kind))

    return kind(values, dtype), generate


def _halved(builder: Any, values: Any, combine: Callable[[Any, Any], Any]) -> Any:
    """Combine a vector's first half with its second, and so on down to one number."""
    while (half := values.type.count // 2) > 0:
        first = _shuffled(builder, values, values, list(range(half)))
        second = _shuffled(builder, values, values, list(range(half, 2 * half)))
        values = combine(first, second)
    return builder.extract_element(values, _INDEX(0))


@intrinsic
def total(_context: Any, values: Any) -> Any:
    """Return the sum of float lanes: of the first half and the second, and so on."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return _halved(builder, arguments[0], builder.fadd)

    return values.dtype(values), generate


@intrinsic
def least(_context: Any, values: Any) -> Any:
    """Return the smallest of integer lanes."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return _halved(
            builder, arguments[0], lambda a, b: builder.select(builder.icmp_unsigned("<", a, b), a, b)
        )

    return values.dtype(values), generate


@intrinsic
def where(_context: Any, condition: Any, chosen: Any, other: Any) -> Any:
    """Choose between two values lane by lane, as `numpy.where` does. `chosen` must be lanes."""

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.select(
            arguments[0], *_as_lanes(context, builder, chosen(chosen, other), arguments[1:])
        )

    return chosen(condition, chosen, other), generate


@intrinsic
def floor(_context: Any, values: Any) -> Any:
    """Round float lanes down."""
    return values(values), lambda _context, builder, _signature, arguments: _call(builder, "floor", arguments)


@inlined
def clipped(values: Any, low: float, high: float) -> Any:
    """Clip lanes to two limits. NaN becomes `low`."""
    raised = where(values > low, values, low)
    return where(raised < high, raised, high)


@inlined
def minimum(values: Any, limits: Any) -> Any:
    """Return the lesser of two vectors in each lane. NaN among the `values` stays."""
    return where(limits < values, limits, values)


@inlined
def maximum(values: Any, limits: Any) -> Any:
    """Return the greater of two vectors in each lane. NaN among the `values` stays."""
    return where(limits > values, limits, values)
