"""Explicit vectors of 16 floats for Numba.

LLVM maps the arithmetic onto whatever registers the CPU has. Only ``maximum``, ``fraction`` and ``lookup`` name
instructions; the last is one permute with AVX-512, four with AVX2, and a plain gather elsewhere. Memory is
reached through raw pointers, without bounds checks or reference counts, so the caller of a kernel must keep its
arrays alive.
"""

import operator
import warnings
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending, njit, types
from numba.core import cgutils, config
from numba.core.codegen import get_host_cpu_features
from numba.core.typing.templates import AbstractTemplate, infer_global, signature
from numba.extending import lower_builtin, models, register_model

LANES = 16
WHOLE = 1 << 23
"""From here on, a float32 counts in ones."""

# Numba checks the types of compiled code itself, and more strictly than its annotations could say.
_ARITHMETIC: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract"}}
_INNER: dict[str, Any] = {**_ARITHMETIC, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
inlined: Any = njit(forceinline=True, **_INNER)
compiled: Any = njit(**_INNER)
intrinsic: Any = extending.intrinsic


def kernel(function: Any) -> Any:
    """An entry from Python. Numba caches it beside the source or, if that is read-only, in the user's cache."""
    try:
        return njit(nogil=True, cache=True, **_ARITHMETIC)(function)
    except RuntimeError:
        warnings.warn(
            "No folder can hold the compiled kernels, so every run compiles them anew. "
            "Set NUMBA_CACHE_DIR to one that you can write.",
            stacklevel=1,
        )
        return njit(nogil=True, **_ARITHMETIC)(function)


Vec = Any
"""Sixteen floats, inside compiled code. Scalars mix freely with them."""
Pointer = Any

_CHOSEN = vars(config)["CPU_FEATURES"]  # NUMBA_CPU_FEATURES, which Numba reads on import
_FEATURES = set((get_host_cpu_features() if _CHOSEN is None else _CHOSEN).split(","))
WIDE_REGISTERS = "+avx512f" in _FEATURES
"""Whether the processor holds 32 vectors in registers. Others hold 8."""
_F32, _I32, _I64 = ir.FloatType(), ir.IntType(32), ir.IntType(64)
_FLOATS, _INTS, _QUAD = ir.VectorType(_F32, LANES), ir.VectorType(_I32, LANES), ir.VectorType(_F32, 4)


def round_up(count: int, multiple: int = LANES) -> int:
    return -(-count // multiple) * multiple


class _VecType(types.Type):
    def __init__(self) -> None:
        super().__init__("float32x16")


_vec = _VecType()


@register_model(_VecType)
class _VecModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _FLOATS)


def _shuffle(builder: Any, a: Any, b: Any, lanes: Any) -> Any:
    order = list(lanes)
    return builder.shuffle_vector(a, b, ir.Constant(ir.VectorType(_I32, len(order)), order))


def _broadcast(builder: Any, scalar: Any, count: int = LANES) -> Any:
    one = builder.insert_element(ir.Constant(ir.VectorType(scalar.type, count), None), scalar, _I32(0))
    return _shuffle(builder, one, one, [0] * count)


def _widened(context: Any, builder: Any, sig: Any, args: Any) -> list[Any]:
    return [
        arg if kind == _vec else _broadcast(builder, context.cast(builder, arg, kind, types.float32))
        for arg, kind in zip(args, sig.args, strict=True)
    ]


def _call(builder: Any, name: str, returns: Any, *args: Any) -> Any:
    kind = ir.FunctionType(returns, [arg.type for arg in args])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), args)


def _at(builder: Any, pointer: Any, index: Any, kind: Any) -> Any:
    return builder.bitcast(builder.gep(pointer, [index]), kind.as_pointer())


def _define_operator(instruction: str, *operators: Any) -> None:
    def generic(self: Any, args: Any, kws: Any) -> Any:
        if _vec in args and all(arg == _vec or isinstance(arg, types.Number) for arg in args):
            return signature(_vec, *args)
        return None

    def lower(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        return getattr(builder, instruction)(*_widened(context, builder, sig, args), flags=["contract"])

    for op in operators:
        infer_global(op)(type("VecOperator", (AbstractTemplate,), {"generic": generic}))
        for pair in ((_VecType, _VecType), (_VecType, types.Number), (types.Number, _VecType)):
            lower_builtin(op, *pair)(lower)


_define_operator("fadd", operator.add, operator.iadd)
_define_operator("fsub", operator.sub, operator.isub)
_define_operator("fmul", operator.mul, operator.imul)
_define_operator("fdiv", operator.truediv, operator.itruediv)


def _lanewise(emit: Callable[..., Any], returns: Any = _vec) -> Any:
    """Code for an intrinsic whose arguments are all vectors, or scalars to be broadcast."""

    def lower(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        return emit(builder, *_widened(context, builder, sig, args))

    return lambda *kinds: (returns(*kinds), lower)


@intrinsic
def splat(_: Any, a: Any) -> Any:
    return _lanewise(lambda b, x: x)(a)


@intrinsic
def ramp(_: Any) -> Any:
    """0, 1, ... 15."""
    return _lanewise(lambda b: ir.Constant(_FLOATS, [float(lane) for lane in range(LANES)]))()


@intrinsic
def minimum(_: Any, a: Any, b: Any) -> Any:
    """Where ``a`` is NaN this gives ``b``, as does ``maximum``: a clamp always yields a safe index."""
    return _lanewise(lambda b, x, y: b.select(b.fcmp_ordered("<", x, y), x, y))(a, b)


@intrinsic
def maximum(_: Any, a: Any, b: Any) -> Any:
    def emit(b: Any, x: Any, y: Any) -> Any:
        if WIDE_REGISTERS or "+avx2" not in _FEATURES:
            return b.select(b.fcmp_ordered(">", x, y), x, y)
        # Against zero, LLVM would turn that into two instructions
        halves = [[_shuffle(b, v, v, range(start, start + 8)) for v in (x, y)] for start in (0, 8)]
        low, high = (_call(b, "llvm.x86.avx.max.ps.256", pair[0].type, *pair) for pair in halves)
        return _shuffle(b, low, high, range(LANES))

    return _lanewise(emit)(a, b)


@intrinsic
def if_less(_: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    return _lanewise(lambda b, x, y, p, q: b.select(b.fcmp_ordered("<", x, y), p, q))(a, b, then, otherwise)


@intrinsic
def any_above(_: Any, a: Any, b: Any) -> Any:
    def emit(b: Any, x: Any, y: Any) -> Any:
        mask = b.bitcast(b.fcmp_ordered(">", x, y), ir.IntType(LANES))
        return b.icmp_unsigned("!=", mask, mask.type(0))

    return _lanewise(emit, types.boolean)(a, b)


@intrinsic
def absolute(_: Any, a: Any) -> Any:
    return _lanewise(lambda b, x: _call(b, "llvm.fabs.v16f32", _FLOATS, x))(a)


@intrinsic
def floor(_: Any, a: Any) -> Any:
    return _lanewise(lambda b, x: _call(b, "llvm.floor.v16f32", _FLOATS, x))(a)


@intrinsic
def ceiling(_: Any, a: Any) -> Any:
    return _lanewise(lambda b, x: _call(b, "llvm.ceil.v16f32", _FLOATS, x))(a)


@intrinsic
def fraction(_: Any, a: Any) -> Any:
    """``a − floor(a)``."""

    def emit(b: Any, x: Any) -> Any:
        if "+avx512dq" not in _FEATURES:
            return b.fsub(x, _call(b, "llvm.floor.v16f32", _FLOATS, x))
        downwards, all_lanes, usual = _I32(9), ir.IntType(LANES)(-1), _I32(4)
        return _call(b, "llvm.x86.avx512.mask.reduce.ps.512", _FLOATS, x, downwards, x, all_lanes, usual)

    return _lanewise(emit)(a)


@intrinsic
def square_root(_: Any, a: Any) -> Any:
    return _lanewise(lambda b, x: _call(b, "llvm.sqrt.v16f32", _FLOATS, x))(a)


@intrinsic
def address(_: Any, array: Any) -> Any:
    """A pointer to the first element of a C-contiguous array."""

    def lower(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        return context.make_array(array)(context, builder, args[0]).data

    return (types.CPointer(array.dtype)(array), lower) if array.layout == "C" else None


@intrinsic
def advance(_: Any, pointer: Any, count: Any) -> Any:
    return pointer(pointer, types.intp), lambda c, b, s, args: b.gep(args[0], [args[1]])


@intrinsic
def load(_: Any, pointer: Any, index: Any) -> Any:
    return _vec(pointer, types.intp), lambda c, b, s, args: b.load(_at(b, args[0], args[1], _FLOATS), align=4)


@intrinsic
def store(_: Any, pointer: Any, index: Any, value: Any) -> Any:
    def lower(context: Any, builder: Any, sig: Any, args: Any) -> None:
        builder.store(args[2], _at(builder, args[0], args[1], _FLOATS), align=4)

    return types.none(pointer, types.intp, _vec), lower


@intrinsic
def prefetch(_: Any, pointer: Any, index: Any) -> Any:
    """Ask for a cache line that is needed soon. It need not exist."""

    def lower(context: Any, builder: Any, sig: Any, args: Any) -> None:
        target = _at(builder, args[0], args[1], ir.IntType(8))
        _call(builder, "llvm.prefetch.p0", ir.VoidType(), target, _I32(0), _I32(3), _I32(1))

    return types.none(pointer, types.intp), lower


def _gather(builder: Any, pointer: Any, index: Any) -> Any:
    result = ir.Constant(_FLOATS, None)
    for lane in map(_I32, range(LANES)):
        element = builder.load(builder.gep(pointer, [builder.extract_element(index, lane)]))
        result = builder.insert_element(result, element, lane)
    return result


def _permute_avx512(builder: Any, pointer: Any, index: Any, tap: Any) -> Any:
    low, high = (builder.load(_at(builder, pointer, _I64(at), _FLOATS), align=4) for at in (0, LANES))
    index = builder.add(index, _broadcast(builder, tap))
    return _call(builder, "llvm.x86.avx512.vpermi2var.ps.512", _FLOATS, low, index, high)


def _permute_avx2(builder: Any, pointer: Any, index: Any, tap: Any) -> Any:
    floats = ir.VectorType(_F32, 8)
    halves = []
    for start in (0, 8):
        half = _shuffle(builder, index, index, range(start, start + 8))
        first = builder.extract_element(half, _I32(0))
        half = builder.sub(half, _broadcast(builder, first, 8))
        window = builder.gep(pointer, [builder.add(first, tap)])
        low, high = (
            _call(builder, "llvm.x86.avx2.permps", floats, builder.load(source, align=4), half)
            for source in (_at(builder, window, _I64(at), floats) for at in (0, 8))
        )
        beyond = builder.icmp_signed(">", half, ir.Constant(half.type, [7] * 8))
        halves.append(builder.select(beyond, high, low))
    return _shuffle(builder, halves[0], halves[1], range(LANES))


@intrinsic
def lookup(_: Any, pointer: Any, index: Any, tap: Any) -> Any:
    """``pointer[int(index) + tap]``, for indices that rise by at most 2 a lane and stay below 32 with the tap.

    Up to 48 floats must be readable.
    """

    def lower(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        whole = builder.fptosi(args[1], _INTS)
        if WIDE_REGISTERS:
            return _permute_avx512(builder, args[0], whole, args[2])
        if "+avx2" in _FEATURES:
            return _permute_avx2(builder, args[0], whole, args[2])
        return _gather(builder, builder.gep(args[0], [args[2]]), whole)

    return _vec(pointer, _vec, types.int32), lower


@intrinsic
def gather(_: Any, pointer: Any, index: Any) -> Any:
    """``pointer[int(index)]``, for any indices."""
    return _vec(pointer, _vec), lambda c, b, s, args: _gather(b, args[0], b.fptosi(args[1], _INTS))


@intrinsic
def store_offsets(_: Any, offsets: Any, line: Any, stride: Any, position: Any) -> Any:
    """Write ``int(line) * stride + int(position)`` as 16 int32, for ``load_quads`` and ``add_quads``."""

    def lower(context: Any, builder: Any, sig: Any, args: Any) -> None:
        lines = builder.mul(builder.fptosi(args[1], _INTS), _broadcast(builder, args[2]))
        total = builder.add(lines, builder.fptosi(args[3], _INTS))
        builder.store(total, builder.bitcast(args[0], _INTS.as_pointer()), align=4)

    return types.none(offsets, _vec, types.int32, _vec), lower


def _quad(builder: Any, pointer: Any, offsets: Any, lane: int) -> Any:
    # An atomic load stays a load. LLVM would otherwise extract it from the vector, which is slower.
    offset = builder.load_atomic(_at(builder, offsets, _I64(lane), _I32), "monotonic", 4, typ=_I32)
    return _at(builder, pointer, builder.zext(offset, _I64), _QUAD)


def _transposed(builder: Any, vectors: list[Any]) -> list[Any]:
    """Transpose the 4×4 matrices that four vectors form in each group of four lanes."""

    def mix(a: Any, b: Any, pattern: tuple[int, ...]) -> Any:
        return _shuffle(builder, a, b, [group + lane for group in range(0, n, 4) for lane in pattern])

    result, n = [], vectors[0].type.count
    for interleave in ((0, n, 1, n + 1), (2, n + 2, 3, n + 3)):
        first, second = mix(vectors[0], vectors[1], interleave), mix(vectors[2], vectors[3], interleave)
        result += [mix(first, second, (0, 1, n, n + 1)), mix(first, second, (2, 3, n + 2, n + 3))]
    return result


def _gathered_quads(builder: Any, places: list[Any]) -> list[Any]:
    """Four vectors, from the place of each lane's quad."""
    rows = []
    for first in range(4):
        quads = [builder.load(place, align=4) for place in places[first::4]]
        low, high = (_shuffle(builder, quads[i], quads[i + 1], range(8)) for i in (0, 2))
        rows.append(_shuffle(builder, low, high, range(LANES)))
    return _transposed(builder, rows)


def _quads_of(builder: Any, vectors: Any) -> list[Any]:
    """Each lane's quad, from four vectors."""
    rows = _transposed(builder, list(vectors))
    return [
        _shuffle(builder, rows[lane % 4], rows[lane % 4], range(lane // 4 * 4, lane // 4 * 4 + 4))
        for lane in range(LANES)
    ]


@intrinsic
def load_quads(_: Any, pointer: Any, offsets: Any) -> Any:
    """Four vectors: ``pointer[offsets + tap]`` for taps 0 to 3."""

    def lower(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        places = [_quad(builder, args[0], args[1], lane) for lane in range(LANES)]
        return context.make_tuple(builder, sig.return_type, _gathered_quads(builder, places))

    return types.UniTuple(_vec, 4)(pointer, offsets), lower


@intrinsic
def add_quads(_: Any, pointer: Any, offsets: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    """The adjoint of ``load_quads``. Lanes may share an offset."""

    def lower(context: Any, builder: Any, sig: Any, args: Any) -> None:
        for lane, quad in enumerate(_quads_of(builder, args[2:])):
            target = _quad(builder, args[0], args[1], lane)
            builder.store(builder.fadd(builder.load(target, align=4), quad), target, align=4)

    return types.none(pointer, offsets, _vec, _vec, _vec, _vec), lower


def _short_offset(builder: Any, offsets: Any, lane: int) -> Any:
    """The low 16 bits of a float, which hold n in ``WHOLE + n``. Whatever the float, they stay within bounds."""
    return builder.zext(builder.load(_at(builder, offsets, _I64(lane), ir.IntType(16))), _I64)


@intrinsic
def dot_octets(_: Any, image: Any, stride: Any, offsets: Any, taps: Any) -> Any:
    """``Σ_tap taps[16 tap + lane] · image[offset + tap]`` for taps 0 to 3, and the same ``stride`` further on.

    ``offsets`` holds 16 floats, each ``WHOLE + 4 · offset``. An offset is under 2¹⁴.
    """

    def lower(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        kind, starts, halves = ir.VectorType(_F32, 8), (args[0], builder.gep(args[0], [args[1]])), []
        lines = [builder.bitcast(start, ir.IntType(8).as_pointer()) for start in starts]
        for half in (0, 8):  # eight lanes at a time fit the registers of AVX2
            rows = []
            for lane in range(half, half + 4):
                places = [_short_offset(builder, args[2], at) for at in (lane, lane + 4)]
                quads = [
                    [builder.load(_at(builder, line, at, _QUAD), align=4) for at in places] for line in lines
                ]
                rows.append([_shuffle(builder, a, b, range(8)) for a, b in quads])
            sums = []
            for line in zip(*rows, strict=True):
                total = None
                for tap, pixels in enumerate(_transposed(builder, list(line))):
                    weight = builder.load(_at(builder, args[3], _I64(tap * LANES + half), kind), align=4)
                    term = builder.fmul(pixels, weight, flags=["contract"])
                    total = term if total is None else builder.fadd(total, term, flags=["contract"])
                sums.append(total)
            halves.append(sums)
        joined = [_shuffle(builder, a, b, range(LANES)) for a, b in zip(*halves, strict=True)]
        return context.make_tuple(builder, sig.return_type, joined)

    return types.UniTuple(_vec, 2)(image, types.intp, offsets, taps), lower


@intrinsic
def store_quads(_: Any, pointer: Any, vectors: Any) -> Any:
    """Write each lane's quad for ``add_outer_products``, in the order that needs the fewest shuffles."""

    def lower(context: Any, builder: Any, sig: Any, args: Any) -> None:
        for index, row in enumerate(_transposed(builder, cgutils.unpack_tuple(builder, args[1]))):
            builder.store(row, _at(builder, args[0], _I64(index * LANES), _FLOATS), align=4)

    return types.none(pointer, vectors), lower


@intrinsic
def add_outer_products(_: Any, octets: Any, offsets: Any, pairs: Any, quads: Any) -> Any:
    """Add to each lane's octet its quad times ``pairs[lane]``, then its quad times ``pairs[16 + lane]``.

    ``offsets`` is as for ``dot_octets``, and counts octets. Lanes may share one.
    """

    def lower(context: Any, builder: Any, sig: Any, args: Any) -> None:
        def quad(pointer: Any, index: int) -> Any:
            return builder.load(_at(builder, pointer, _I64(index), _QUAD), align=4)

        for group in range(0, LANES, 4):
            pair = _shuffle(builder, quad(args[2], group), quad(args[2], LANES + group), range(8))
            for lane in range(4):
                taps = quad(args[3], lane * LANES + group)
                term = builder.fmul(
                    _shuffle(builder, taps, taps, [0, 1, 2, 3] * 2),
                    _shuffle(builder, pair, pair, [lane] * 4 + [4 + lane] * 4),
                    flags=["contract"],
                )
                offset = builder.shl(_short_offset(builder, args[1], group + lane), _I64(1))
                target = _at(builder, args[0], offset, term.type)
                total = builder.fadd(builder.load(target, align=4), term, flags=["contract"])
                builder.store(total, target, align=4)

    return types.none(octets, offsets, pairs, quads), lower


def _pair_of(first: list[int], second: list[int]) -> Any:
    def lower(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        halves = [_shuffle(builder, args[0], args[1], lanes) for lanes in (first, second)]
        return context.make_tuple(builder, sig.return_type, halves)

    return types.UniTuple(_vec, 2)(_vec, _vec), lower


@intrinsic
def interleave(_: Any, a: Any, b: Any) -> Any:
    """``a[0], b[0], a[1], b[1], ...`` as two vectors."""
    lanes = [lane // 2 + lane % 2 * LANES for lane in range(2 * LANES)]
    return _pair_of(lanes[:LANES], lanes[LANES:])


@intrinsic
def deinterleave(_: Any, a: Any, b: Any) -> Any:
    return _pair_of(list(range(0, 2 * LANES, 2)), list(range(1, 2 * LANES, 2)))


def _octets(spreading: bool) -> Any:
    def lower(context: Any, builder: Any, sig: Any, args: Any) -> None:
        rows, stride, weights, octet = args
        kind = ir.VectorType(_F32, 8)
        held = _at(builder, octet, _I64(0), kind)
        value = builder.load(held, align=4) if spreading else None
        for tap in range(4):
            row = _at(builder, rows, builder.mul(stride, _I64(tap)), kind)
            weight = _broadcast(builder, builder.load(builder.gep(weights, [_I64(tap * LANES)])), 8)
            source, total = builder.load(row, align=4), value
            if spreading:
                source, total = total, source
            term = builder.fmul(weight, source, flags=["contract"])
            total = term if total is None else builder.fadd(total, term, flags=["contract"])
            if spreading:
                builder.store(total, row, align=4)
            else:
                value = total
        if not spreading:
            builder.store(value, held, align=4)

    return lambda rows, weights, octet: (types.none(rows, types.intp, weights, octet), lower)


@intrinsic
def blend_octets(_: Any, rows: Any, stride: Any, weights: Any, octet: Any) -> Any:
    """Write ``Σ_tap weights[16 tap] · rows[tap · stride :][:8]`` to ``octet``, for taps 0 to 3."""
    return _octets(False)(rows, weights, octet)


@intrinsic
def spread_octet(_: Any, rows: Any, stride: Any, weights: Any, octet: Any) -> Any:
    """Add the adjoint of ``blend_octets`` to ``rows``."""
    return _octets(True)(rows, weights, octet)


@intrinsic
def move_octet(_: Any, source: Any, target: Any, adding: Any) -> Any:
    """Copy eight floats, or add them."""

    def lower(context: Any, builder: Any, sig: Any, args: Any) -> None:
        here, there = (_at(builder, pointer, _I64(0), ir.VectorType(_F32, 8)) for pointer in args[:2])
        value = builder.load(here, align=4)
        builder.store(
            builder.select(args[2], builder.fadd(builder.load(there, align=4), value), value), there, align=4
        )

    return types.none(source, target, types.boolean), lower


def _octet_quads(builder: Any, pointer: Any, first: int) -> list[Any]:
    return [_at(builder, pointer, _I64(8 * lane + first), _QUAD) for lane in range(LANES)]


@intrinsic
def load_octets(_: Any, pointer: Any) -> Any:
    """Eight vectors: ``pointer[8 · lane + tap]`` for taps 0 to 7."""

    def lower(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        taps = [_gathered_quads(builder, _octet_quads(builder, args[0], first)) for first in (0, 4)]
        return context.make_tuple(builder, sig.return_type, taps[0] + taps[1])

    return types.UniTuple(_vec, 8)(pointer), lower


@intrinsic
def store_half_octets(_: Any, pointer: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    """Write four vectors to ``pointer[8 · lane + tap]``."""

    def lower(context: Any, builder: Any, sig: Any, args: Any) -> None:
        for target, quad in zip(_octet_quads(builder, args[0], 0), _quads_of(builder, args[1:]), strict=True):
            builder.store(quad, target, align=4)

    return types.none(pointer, _vec, _vec, _vec, _vec), lower


def _transposing(add: bool) -> Any:
    def lower(context: Any, builder: Any, sig: Any, args: Any) -> None:
        def row(first: int, index: int) -> Any:
            return _at(builder, args[first], builder.mul(args[first + 1], _I64(index)), _FLOATS)

        def exchanged(a: Any, b: Any) -> list[Any]:
            """Of the eight quads in two vectors, the even ones and the odd ones."""
            return [_shuffle(builder, a, b, [i for i in range(32) if i // 4 % 2 == odd]) for odd in (0, 1)]

        rows = [builder.load(row(0, index), align=4) for index in range(LANES)]
        groups = [_transposed(builder, rows[first : first + 4]) for first in range(0, LANES, 4)]
        for lane, (a, b, c, d) in enumerate(zip(*groups, strict=True)):
            for odd, pair in enumerate(zip(exchanged(a, b), exchanged(c, d), strict=True)):
                for high, column in enumerate(exchanged(*pair)):
                    target = row(2, 8 * high + 4 * odd + lane)
                    total = builder.fadd(builder.load(target, align=4), column) if add else column
                    builder.store(total, target, align=4)

    return lambda source, target: (types.none(source, types.intp, target, types.intp), lower)


@intrinsic
def transpose(_: Any, source: Any, source_stride: Any, target: Any, target_stride: Any) -> Any:
    """Write the columns of a 16×16 matrix as the rows of another."""
    return _transposing(False)(source, target)


@intrinsic
def add_transposed(_: Any, source: Any, source_stride: Any, target: Any, target_stride: Any) -> Any:
    return _transposing(True)(source, target)


@intrinsic
def fold_quads(_: Any, pointer: Any) -> Any:
    """For 16 consecutive quads, ``Σ_tap quad[lane − tap][tap]``. The 16 floats before them must be readable."""

    def lower(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        wide = builder.load(_at(builder, args[0], _I64(-LANES), ir.VectorType(_F32, 5 * LANES)), align=4)
        a, b, c, d = (
            _shuffle(builder, wide, wide, range(LANES - 3 * tap, 5 * LANES - 3 * tap, 4)) for tap in range(4)
        )
        return builder.fadd(builder.fadd(a, b), builder.fadd(c, d))

    return _vec(pointer), lower


@intrinsic
def total(_: Any, a: Any) -> Any:
    """The sum of the lanes."""

    def emit(b: Any, x: Any) -> Any:
        for half in (8, 4, 2, 1):
            x = b.fadd(_shuffle(b, x, x, range(half)), _shuffle(b, x, x, range(half, 2 * half)))
        return b.extract_element(x, _I32(0))

    return _lanewise(emit, types.float32)(a)


@intrinsic
def smallest(_: Any, a: Any) -> Any:
    """The least lane, as a whole number."""

    def emit(b: Any, x: Any) -> Any:
        return b.sext(_call(b, "llvm.vector.reduce.smin.v16i32", _I32, b.fptosi(x, _INTS)), _I64)

    return _lanewise(emit, types.int64)(a)
