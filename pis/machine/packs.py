"""Eight numbers as one value, for kernels whose loops are too short or too irregular for the compiler to vectorise.

LLVM splits a pack to suit the processor. Packs take + - * and comparisons, with packs or with plain numbers.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils

from pis.machine.jit import intrinsic_or

WIDTH = 8
_FLOATS = ir.VectorType(ir.DoubleType(), WIDTH)
_INDICES = ir.VectorType(ir.IntType(32), WIDTH)
_WORDS = ir.VectorType(ir.IntType(64), WIDTH)


class _PackType(types.Type):
    def __init__(self, scalar: Any) -> None:
        self.scalar = scalar
        super().__init__(f"pack({scalar})")


@extending.register_model(_PackType)
class _PackModel(extending.models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _PackType) -> None:
        super().__init__(manager, kind, ir.VectorType(manager.lookup(kind.scalar).get_value_type(), WIDTH))


_PACK = _PackType(types.float64)
_MASK = _PackType(types.boolean)


def _repeated(builder: Any, value: Any) -> Any:
    first = builder.insert_element(ir.VectorType(value.type, WIDTH)(ir.Undefined), value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, _INDICES(None))


def like(builder: Any, model: Any, value: Any) -> Any:
    """For intrinsics that serve numbers and packs alike: value, repeated if the model is a pack."""
    return _repeated(builder, value) if isinstance(model.type, ir.VectorType) else value


def _as_pack(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    if isinstance(kind, _PackType):
        return value
    return _repeated(builder, context.cast(builder, value, kind, types.float64))


def _define(operation: Any, result: _PackType, emit: Callable[..., Any], given: _PackType = _PACK) -> None:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(signature.args, values, strict=True)
        return emit(builder, *(_as_pack(context, builder, *pair) for pair in pairs))

    def typer(left: Any, right: Any) -> Any:
        fits = given in (left, right) and all(
            each == given or isinstance(each, types.Number) for each in (left, right)
        )
        return result if fits else None

    extending.type_callable(operation)(lambda _: typer)
    for kinds in (given, given), (given, types.Number), (types.Number, given):
        extending.lower_builtin(operation, *kinds)(lower)


for _name in "add", "sub", "mul":
    for _form in _name, f"i{_name}":
        _define(
            getattr(operator, _form),
            _PACK,
            lambda builder, a, b, name=_name: getattr(builder, f"f{name}")(a, b, flags=["contract"]),
        )
for _name, _sign in ("lt", "<"), ("le", "<="), ("gt", ">"):
    _define(
        getattr(operator, _name), _MASK, lambda builder, a, b, sign=_sign: builder.fcmp_ordered(sign, a, b)
    )
_define(operator.and_, _MASK, lambda builder, a, b: builder.and_(a, b), _MASK)


def _llvm(builder: Any, name: str, result: Any, *values: Any, **options: Any) -> Any:
    kind = ir.FunctionType(result, [value.type for value in values])
    return builder.call(
        cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}"), values, **options
    )


def _move(
    context: Any,
    builder: Any,
    signature: Any,
    values: Any,
    whole: Callable[..., Any],
    part: Callable[..., Any],
) -> None:
    """Emit the load or store of a whole pack, and that of one that the end cuts short."""
    array, start, end = values[:3]
    first = builder.gep(context.make_array(signature.args[0])(context, builder, array).data, [start])
    place = builder.bitcast(first, _FLOATS.as_pointer())
    count = builder.sub(end, start)
    with builder.if_else(builder.icmp_signed(">=", count, count.type(WIDTH)), likely=True) as (full, short):
        with full:
            whole(place)
        with short:
            counts = _repeated(builder, count)
            before_end = builder.icmp_signed("<", counts.type(list(range(WIDTH))), counts)
            alignment = ir.IntType(32)(8)
            part(place, alignment, before_end)


def _load(typing_context: Any, array: Any, start: Any, end: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pack = cgutils.alloca_once(builder, _FLOATS)
        _move(
            context,
            builder,
            signature,
            values,
            lambda place: builder.store(builder.load(place, align=8), pack),
            lambda *how: builder.store(
                _llvm(builder, "masked.load.v8f64.p0v8f64", _FLOATS, *how, _FLOATS(None)), pack
            ),
        )
        return builder.load(pack)

    return _PACK(array, types.intp, types.intp), emit


def _store(typing_context: Any, array: Any, start: Any, end: Any, pack: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        _move(
            context,
            builder,
            signature,
            values,
            lambda place: builder.store(values[3], place, align=8),
            lambda *how: _llvm(builder, "masked.store.v8f64.p0v8f64", ir.VoidType(), values[3], *how),
        )
        return context.get_dummy_value()

    return types.none(array, types.intp, types.intp, _PACK), emit


def _spread(typing_context: Any, value: Any) -> Any:
    return _PACK(types.float64), lambda context, builder, signature, values: _repeated(builder, values[0])


def _where(typing_context: Any, mask: Any, chosen: Any, other: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        if mask == _MASK:
            pairs = zip(signature.args, values, strict=True)
            values = [_as_pack(context, builder, kind, value) for kind, value in pairs]
        return builder.select(*values)

    if mask == _MASK:
        return _PACK(_MASK, chosen, other), emit
    return types.float64(mask, types.float64, types.float64), emit


def _total(typing_context: Any, pack: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        double = ir.DoubleType()
        return _llvm(
            builder, "vector.reduce.fadd.v8f64", double, double(-0.0), values[0], fastmath=["reassoc"]
        )

    return types.float64(_PACK), emit


def _least(typing_context: Any, pack: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _llvm(builder, "vector.reduce.fmin.v8f64", ir.DoubleType(), values[0], fastmath=["nnan"])

    return types.float64(_PACK), emit


def _copysign(typing_context: Any, size: Any, sign: Any) -> Any:
    return _PACK(_PACK, _PACK), lambda context, builder, signature, values: _llvm(
        builder, "copysign.v8f64", _FLOATS, *values
    )


def _marked(typing_context: Any, marks: Any, negative: Any, other: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        words, first, second = (builder.bitcast(value, _WORDS) for value in values)
        signs = builder.and_(first, builder.not_(second))
        return builder.bitcast(
            _llvm(builder, "fshl.v8i64", _WORDS, words, signs, _WORDS([1] * WIDTH)), _FLOATS
        )

    return _PACK(_PACK, _PACK, _PACK), emit


def _count_bits(typing_context: Any, word: Any) -> Any:
    return types.int64(types.int64), lambda context, builder, signature, values: builder.ctpop(values[0])


def _trailing_zeros(typing_context: Any, word: Any) -> Any:
    return types.int64(types.int64), lambda context, builder, signature, values: builder.cttz(
        values[0], cgutils.false_bit
    )


def _plain_load(array: Any, start: int, end: int) -> Any:
    part = array.ravel()[start : min(start + WIDTH, end)]
    return np.pad(part, (0, WIDTH - len(part)))


def _plain_store(array: Any, start: int, end: int, pack: Any) -> None:
    array.ravel()[start : min(start + WIDTH, end)] = pack[: end - start]


# start and end count through a C-ordered array as if it were flat. Places from the end on read as zero.
load = intrinsic_or(_load, _plain_load)
store = intrinsic_or(_store, _plain_store)
spread = intrinsic_or(_spread, lambda value: np.full(WIDTH, value))
where = intrinsic_or(_where, lambda *choice: np.where(*choice)[()])  # of packs or of numbers
total_of = intrinsic_or(_total, np.sum)
least_of = intrinsic_or(_least, np.min)
copysign = intrinsic_or(_copysign, np.copysign)
# marked(marks, a, b) takes each number's bits as a word, and shifts in whether a has a minus sign and b has none.
marked = intrinsic_or(
    _marked, lambda marks, a, b: (2 * marks.view(np.int64) + (np.signbit(a) & ~np.signbit(b))).view(float)
)
count_bits = intrinsic_or(_count_bits, lambda word: (int(word) % 2**64).bit_count())
trailing_zeros = intrinsic_or(_trailing_zeros, lambda word: (int(word) & -int(word)).bit_length() - 1)
