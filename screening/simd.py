"""Dot products of packed genotypes with float32 vectors, eight samples an instruction.

numba's vectoriser cannot index a table in a register, so this loop is written as LLVM IR. The
look-up is one AVX `vpermilps`, which reads just the low two bits of each lane. The table holds a
variant's centred dosages, with zero for the missing code, so imputing and centring cost nothing.

A group is 32 bytes: eight 32-bit lanes of 16 samples each. `interleave` puts vectors in the order
in which successive shifts of a group expose the samples.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.core.registry import cpu_target
from numba.extending import intrinsic

from .compiled import compiled
from .packed import GROUP_BYTES, GROUP_SAMPLES, TILE

SEGMENT = 40  # groups summed in float32 before the total moves to float64

_INT = ir.IntType(32)
_INTS, _FLOATS = ir.VectorType(_INT, 8), ir.VectorType(ir.FloatType(), 8)
_LOOK_UP = "llvm.x86.avx.vpermilvar.ps.256"


def supported() -> bool:
    return "+avx" in cpu_target.target_context.codegen().magic_tuple()[2].split(",")


def _call(builder: Any, name: str, result: Any, *arguments: Any, **flags: Any) -> Any:
    signature = ir.FunctionType(result, [argument.type for argument in arguments])
    probe = ir.Function(ir.Module(), signature, name).module
    if "nounwind" not in str(binding.parse_assembly(str(probe))):  # linking it would abort
        raise NotImplementedError(f"LLVM has no intrinsic {name}")
    function = cgutils.get_or_insert_function(builder.module, signature, name)
    return builder.call(function, arguments, **flags)


def _products_kernel(n_vectors: int) -> Callable[..., None]:
    """Build `kernel(tile, tables, vectors, sums, variant, vector, first_group, stop_group)`.

    It adds to `sums[variant : variant + 2, vector : vector + n_vectors]`. `tile` is uint8,
    `tables` float32 with each variant's four values twice over, `vectors` float32, `sums` float64.
    """
    chains = 4 // n_vectors  # eight independent sums in all, to hide the adder's latency

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        variant, vector, first, stop = arguments[4:]

        def plus(value: Any, amount: int) -> Any:
            return builder.add(value, value.type(amount))

        def address(argument: int, row: Any, column: Any) -> Any:
            kind = signature.args[argument]
            array = context.make_array(kind)(context, builder, arguments[argument])
            return cgutils.get_item_pointer(context, builder, kind, array, [row, column])

        def load(pointer: Any, kind: Any) -> Any:
            return builder.load(builder.bitcast(pointer, kind.as_pointer()), align=1, typ=kind)

        tables = [load(address(1, plus(variant, v), first.type(0)), _FLOATS) for v in range(2)]
        sums = {
            key: cgutils.alloca_once_value(builder, _FLOATS([0.0] * 8))
            for key in np.ndindex(2, n_vectors, chains)
        }
        with cgutils.for_range(builder, stop, start=first) as loop:
            byte = builder.mul(loop.index, first.type(GROUP_BYTES))
            sample = builder.mul(loop.index, first.type(GROUP_SAMPLES))
            words = [load(address(0, plus(variant, v), byte), _INTS) for v in range(2)]
            for shift in range(16):
                codes = [builder.lshr(word, _INTS([2 * shift] * 8)) for word in words]
                dosages = [_call(builder, _LOOK_UP, _FLOATS, tables[v], codes[v]) for v in range(2)]
                for k in range(n_vectors):
                    values = load(address(2, plus(vector, k), plus(sample, 8 * shift)), _FLOATS)
                    for v in range(2):
                        total = sums[v, k, shift % chains]
                        terms = dosages[v], values, builder.load(total)
                        builder.store(_call(builder, "llvm.fmuladd.v8f32", _FLOATS, *terms), total)
        for v, k in np.ndindex(2, n_vectors):
            lanes = builder.load(sums[v, k, 0])
            for chain in range(1, chains):
                lanes = builder.fadd(lanes, builder.load(sums[v, k, chain]))
            name, zero = "llvm.vector.reduce.fadd.v8f32", ir.FloatType()(0.0)
            total = _call(builder, name, ir.FloatType(), zero, lanes, fastmath=("reassoc",))
            out = address(3, plus(variant, v), plus(vector, k))
            builder.store(
                builder.fadd(builder.load(out), builder.fpext(total, ir.DoubleType())), out
            )
        return context.get_dummy_value()

    @intrinsic
    def kernel(
        _: Any, tile: Any, tables: Any, vectors: Any, sums: Any, a: Any, b: Any, c: Any, d: Any
    ) -> Any:
        return types.void(tile, tables, vectors, sums, *[types.intp] * 4), generate

    return kernel


add_products_1, add_products_2, add_products_4 = map(_products_kernel, (1, 2, 4))


@compiled
def add_products(
    tile: np.ndarray, tables: np.ndarray, vectors: np.ndarray, sums: np.ndarray, at: int, stop: int
) -> None:
    n_groups = tile.shape[1] // GROUP_BYTES
    while at < stop:
        width = 4 if stop - at >= 4 else min(stop - at, 2)
        for first in range(0, n_groups, SEGMENT):
            last = min(first + SEGMENT, n_groups)
            for variant in range(0, TILE, 2):
                if width == 4:
                    add_products_4(tile, tables, vectors, sums, variant, at, first, last)
                elif width == 2:
                    add_products_2(tile, tables, vectors, sums, variant, at, first, last)
                else:
                    add_products_1(tile, tables, vectors, sums, variant, at, first, last)
        at += width
