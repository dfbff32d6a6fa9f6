"""Products of 8-bit rows with a 16-bit one, spelt out in vectors.

Left to itself, the compiler fills half of each register for these, and runs at half the speed.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils, config
from numba.extending import intrinsic

_LANES = 16
_INTEGER = ir.IntType(32)
_SUMS = ir.VectorType(_INTEGER, _LANES // 2)


def _generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    Q, U = (context.make_array(signature.args[k])(context, builder, arguments[k]) for k in (0, 2))
    length, rows = builder.extract_value(Q.shape, 1), cgutils.unpack_tuple(builder, arguments[1])
    totals = [cgutils.alloca_once_value(builder, _SUMS(None)) for _ in rows]

    def load(array: Any, bits: int, row: Any, place: Any) -> Any:
        address = builder.gep(array.data, [builder.add(builder.mul(row, length), place)])
        kind = ir.VectorType(ir.IntType(bits), _LANES)
        entries = builder.load(builder.bitcast(address, kind.as_pointer()), align=1)
        return builder.sext(entries, ir.VectorType(_INTEGER, _LANES))

    with cgutils.for_range_slice(builder, length.type(0), length, length.type(_LANES)) as (i, _):
        u = load(U, 16, arguments[3], i)
        for row, total in zip(rows, totals, strict=True):
            # Processors have one instruction that multiplies, and adds neighbours.
            terms = builder.mul(load(Q, 8, row, i), u)
            even, odd = (
                builder.shuffle_vector(terms, terms, _SUMS([*range(k, _LANES, 2)])) for k in (0, 1)
            )
            builder.store(builder.add(builder.load(total), builder.add(even, odd)), total)
    name, kind = f"llvm.vector.reduce.add.v{_SUMS.count}i32", ir.FunctionType(_INTEGER, [_SUMS])
    add_up = cgutils.get_or_insert_function(builder.module, kind, name)
    sums = [builder.call(add_up, [builder.load(total)]) for total in totals]
    return context.make_tuple(builder, signature.return_type, sums)


@intrinsic  # type: ignore[untyped-decorator]
def _compiled(_: Any, Q: Any, rows: Any, U: Any, row: Any) -> Any:
    return types.UniTuple(types.int32, rows.count)(Q, rows, U, types.intp), _generate


def _interpreted(Q: Any, rows: tuple[int, ...], U: Any, row: int) -> Any:
    return Q[list(rows)].astype(np.int64) @ U[row]


integer_dots: Any = _interpreted if config.DISABLE_JIT else _compiled
"""In a kernel, Q[rows]·U[row] for a tuple of rows, whose length is a multiple of 16."""
