"""A few floats side by side, which a kernel keeps in registers.

The compiler vectorises only an innermost loop, and pays for that at both of its ends. Lanes serve
where the loop is too short, or where several sums must stay in registers across it. A `place`
counts the entries of a contiguous array, whatever its shape.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils, codegen, config
from numba.extending import intrinsic, models, register_model

_FEATURES = codegen.get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
IS_WIDE = "+avx512bw" in _FEATURES.split(",")
"""Whether kernels are compiled for 32 registers of 64 bytes. Others hold a quarter as much in all.

numba's cache tells the two apart.
"""
BYTES = 64 if IS_WIDE else 32
"""Those of a register. Lanes of any other length work too, but less well."""


class _Lanes(types.Type):  # type: ignore[misc]
    def __init__(self, dtype: Any, count: int) -> None:
        self.dtype, self.count = dtype, count
        super().__init__(f"Lanes({dtype}, {count})")


@register_model(_Lanes)
class _Model(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: _Lanes) -> None:
        entry = manager.lookup(kind.dtype).get_value_type()
        super().__init__(manager, kind, ir.VectorType(entry, kind.count))


def _address(context: Any, builder: Any, signature: Any, arguments: Any, kind: _Lanes) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    pointer = context.get_value_type(kind).as_pointer()
    return builder.bitcast(builder.gep(data, [arguments[1]]), pointer)


def _factor_type(factor: Any, lanes: _Lanes) -> Any:
    return factor if factor == lanes else lanes.dtype


def _repeated(builder: Any, number: Any, vector: Any) -> Any:
    if number.type == vector:
        return number
    empty, firsts = vector(ir.Undefined), ir.VectorType(cgutils.int32_t, vector.count)(None)
    one = builder.insert_element(empty, number, cgutils.int32_t(0))
    return builder.shuffle_vector(one, empty, firsts)


def loader(count: int) -> Any:
    """Return a function, for kernels, that loads `count` lanes from a place in an array."""
    if config.DISABLE_JIT:
        return lambda array, place: array.reshape(-1)[place : place + count].copy()

    def typed(_: Any, array: Any, place: Any) -> Any:
        kind = _Lanes(array.dtype, count)

        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return builder.load(_address(context, builder, signature, arguments, kind), align=1)

        return kind(array, types.intp), generate

    return intrinsic(typed)


def _masked(builder: Any, verb: str, operands: list[Any], address: Any, count: Any) -> Any:
    """Load or store only the first `count` lanes at an address."""
    vector = operands[0].type
    order = ir.VectorType(count.type, vector.count)([*range(vector.count)])
    mask = builder.icmp_signed("<", order, _repeated(builder, count, order.type))
    where, is_load = [address, cgutils.int32_t(1), mask], verb == "load"
    operands = where + operands if is_load else operands + where
    kind = ir.FunctionType(vector if is_load else ir.VoidType(), [each.type for each in operands])
    name = f"llvm.masked.{verb}.v{vector.count}{vector.element.intrinsic_name}.p0"
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), operands)


def part_loader(count: int) -> Any:
    """Return a `loader` that also takes how many entries there are. Any spare lanes are 0."""
    if config.DISABLE_JIT:
        load = loader(count)
        return lambda array, place, left: np.append(load(array, place)[:left], [0] * count)[:count]

    def typed(_: Any, array: Any, place: Any, left: Any) -> Any:
        kind = _Lanes(array.dtype, count)

        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            address = _address(context, builder, signature, arguments, kind)
            spare = context.get_value_type(kind)(None)
            return _masked(builder, "load", [spare], address, arguments[2])

        return kind(array, types.intp, types.intp), generate

    return intrinsic(typed)


def column_loader(count: int) -> Any:
    """Return a function, for kernels, that loads a matrix's column. Spare lanes repeat its last."""
    if config.DISABLE_JIT:
        return lambda matrix, column: matrix[:, column].take(range(count), mode="clip")

    def typed(_: Any, matrix: Any, column: Any) -> Any:
        kind = _Lanes(matrix.dtype, count)

        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            array = context.make_array(matrix)(context, builder, arguments[0])
            height, width = cgutils.unpack_tuple(builder, array.shape)
            lanes, place = context.get_value_type(kind)(ir.Undefined), arguments[1]
            for k in range(count):
                entry = builder.load(builder.gep(array.data, [place]))
                lanes = builder.insert_element(lanes, entry, cgutils.int32_t(k))
                has_more = builder.icmp_signed(">", height, height.type(k + 1))
                place = builder.add(place, builder.select(has_more, width, width.type(0)))
            return lanes

        return kind(matrix, types.intp), generate

    return intrinsic(typed)


def _store(_: Any, array: Any, place: Any, lanes: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, signature, arguments, lanes)
        builder.store(arguments[2], address, align=1)
        return context.get_dummy_value()

    return types.none(array, types.intp, lanes), generate


def _store_part(_: Any, array: Any, place: Any, left: Any, lanes: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, signature, arguments, lanes)
        _masked(builder, "store", [arguments[3]], address, arguments[2])
        return context.get_dummy_value()

    return types.none(array, types.intp, types.intp, lanes), generate


def _times(_: Any, factor: Any, lanes: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.fmul(_repeated(builder, arguments[0], arguments[1].type), arguments[1])

    return lanes(_factor_type(factor, lanes), lanes), generate


def _halves(builder: Any, vectors: list[Any], run: int) -> list[Any]:
    """Return the lower halves of all runs of lanes, and the upper; of one vector, or of two."""
    kind, ends = vectors[0].type, (vectors[0], vectors[-1])
    lower = [k for k in range(kind.count * len(vectors)) if k % run < run // 2]
    mask = ir.VectorType(cgutils.int32_t, len(lower))
    return [builder.shuffle_vector(*ends, mask([k + by for k in lower])) for by in (0, run // 2)]


def _plus_pairs(_: Any, total: Any, left: Any, right: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        # Processors have one instruction for this, but left to itself the compiler half fills it.
        vector = ir.VectorType(cgutils.int32_t, left.count)
        terms = builder.mul(*(builder.sext(each, vector) for each in arguments[1:]))
        return builder.add(arguments[0], builder.add(*_halves(builder, [terms], 2)))

    return total(total, left, right), generate


def _plus(_: Any, total: Any, factor: Any, lanes: Any) -> Any:
    if total.dtype in types.integer_domain:
        return _plus_pairs(_, total, factor, lanes)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector, name = arguments[0].type, f"llvm.fmuladd.v{total.count}f{total.dtype.bitwidth}"
        kind = ir.FunctionType(vector, [vector] * 3)
        term = builder.sitofp(arguments[2], vector) if is_whole else arguments[2]
        operands = _repeated(builder, arguments[1], vector), term, arguments[0]
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), operands)

    is_whole = lanes.dtype in types.integer_domain
    return total(total, _factor_type(factor, total), lanes if is_whole else total), generate


def _clipped(_: Any, lanes: Any, low: Any, high: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = arguments[0]
        for beyond, limit in zip("<>", arguments[1:], strict=True):
            limits = _repeated(builder, limit, vector.type)
            vector = builder.select(builder.fcmp_unordered(beyond, vector, limits), limits, vector)
        return vector

    return lanes(lanes, _factor_type(low, lanes), _factor_type(high, lanes)), generate


def _sizes_of(_: Any, lanes: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector, name = arguments[0].type, f"llvm.fabs.v{lanes.count}f{lanes.dtype.bitwidth}"
        kind = ir.FunctionType(vector, [vector])
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)

    return lanes(lanes), generate


def _is_any(_: Any, lanes: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        flags = builder.fcmp_unordered("!=", arguments[0], arguments[0].type(None))
        bits = builder.bitcast(flags, ir.IntType(lanes.count))
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return types.boolean(lanes), generate


def _zeros(_: Any, lanes: Any) -> Any:
    kind = _Lanes(types.int32, lanes.count // 2) if lanes.dtype in types.integer_domain else lanes
    return kind(lanes), lambda context, *_: context.get_value_type(kind)(None)


def _lane_of(_: Any, lanes: Any, which: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.extract_element(*arguments)

    return lanes.dtype(lanes, types.intp), generate


def _sum_of(_: Any, lanes: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector, name = arguments[0].type, f"v{lanes.count}f{lanes.dtype.bitwidth}"
        kind = ir.FunctionType(vector.element, [vector.element, vector])
        add = cgutils.get_or_insert_function(
            builder.module, kind, f"llvm.vector.reduce.fadd.{name}"
        )
        return builder.call(add, [vector.element(0), *arguments], fastmath=("reassoc", "nsz"))

    return lanes.dtype(lanes), generate


def _sums_of(_: Any, four: Any) -> Any:
    kind = _Lanes(four.dtype.dtype, 4)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vectors, run = cgutils.unpack_tuple(builder, arguments[0]), four.dtype.count
        add = builder.add if kind.dtype in types.integer_domain else builder.fadd
        while run > 1:
            pairs = (vectors[k : k + 2] for k in range(0, len(vectors), 2))
            vectors, run = [add(*_halves(builder, pair, run)) for pair in pairs], run // 2
        return vectors[0]

    return kind(four), generate


def _largest_of(_: Any, lanes: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        (vector,) = arguments
        while vector.type.count > 1:
            low, high = _halves(builder, [vector], vector.type.count)
            vector = builder.select(builder.fcmp_ordered(">", low, high), low, high)
        return builder.extract_element(vector, cgutils.int32_t(0))

    return lanes.dtype(lanes), generate


def _widened(_: Any, lanes: Any) -> Any:
    kind = _Lanes(types.float32, lanes.count)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = context.get_value_type(kind)
        return arguments[0] if lanes == kind else builder.sitofp(arguments[0], vector)

    return kind(lanes), generate


def _store_in_python(array: Any, place: int, lanes: Any) -> None:
    array.reshape(-1)[place : place + len(lanes)] = lanes


def _store_part_in_python(array: Any, place: int, left: int, lanes: Any) -> None:
    _store_in_python(array, place, lanes[:left])


store: Any = _store_in_python if config.DISABLE_JIT else intrinsic(_store)
"""In a kernel, `store(array, place, lanes)`."""

store_part: Any = _store_part_in_python if config.DISABLE_JIT else intrinsic(_store_part)
"""In a kernel, `store_part(array, place, left, lanes)` stores no more than `left` of them."""

times: Any = (lambda factor, lanes: factor * lanes) if config.DISABLE_JIT else intrinsic(_times)
"""In a kernel, `times(factor, lanes)`. A factor is a number, or lanes too."""

plus: Any = (lambda total, a, b: total + a * b) if config.DISABLE_JIT else intrinsic(_plus)
"""In a kernel, `plus(total, factor, lanes)` is total + factor·lanes.

Lanes of integers are converted. A total in integers has half as many, and each of those takes the
terms of two neighbours.
"""

clipped: Any = np.clip if config.DISABLE_JIT else intrinsic(_clipped)
"""In a kernel, `clipped(lanes, low, high)`, between numbers or lanes. NaN for `high` gives NaN."""

sizes_of: Any = np.abs if config.DISABLE_JIT else intrinsic(_sizes_of)
"""In a kernel, `sizes_of(lanes)` are their absolute values."""

is_any: Any = np.any if config.DISABLE_JIT else intrinsic(_is_any)
"""In a kernel, `is_any(lanes)` says whether one of them is not 0."""

zeros: Any = np.zeros_like if config.DISABLE_JIT else intrinsic(_zeros)
"""In a kernel, `zeros(lanes)` are as many of that kind, or a total for those of integers."""

lane_of: Any = np.take if config.DISABLE_JIT else intrinsic(_lane_of)
"""In a kernel, `lane_of(lanes, k)` is the number in lane k."""

sum_of: Any = np.sum if config.DISABLE_JIT else intrinsic(_sum_of)
"""In a kernel, `sum_of(lanes)` adds them up."""

sums_of: Any = (lambda four: np.sum(four, axis=1)) if config.DISABLE_JIT else intrinsic(_sums_of)
"""In a kernel, `sums_of(four)` are four lanes: the `sum_of` each in a tuple."""

largest_of: Any = np.max if config.DISABLE_JIT else intrinsic(_largest_of)
"""In a kernel, `largest_of(lanes)` is the largest of them, if none is NaN."""

widened: Any = (lambda lanes: lanes.astype("f4")) if config.DISABLE_JIT else intrinsic(_widened)
"""In a kernel, `widened(lanes)` is in single precision, if they are that or integers."""
