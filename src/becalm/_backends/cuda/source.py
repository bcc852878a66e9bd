"""The CUDA source of a traced formula. Only operator signs and generated names reach it.

Each item of a batch gets `blocks` blocks. Each block reduces its own points, and the last one to
finish reduces the blocks' results, in a fixed order, and works out what follows from them. So a
pass is a single launch, and its round-off is the same in every run and every batch.
"""

from collections.abc import Iterator
from itertools import accumulate
from typing import NamedTuple

from becalm._backends.kernels.tracing import FUNCTIONS, Kind, Program, Stage, Value

_EXPRESSIONS = {
    **{sign: f"{{0}} {sign} {{1}}" for sign in "+-*/"},
    **{
        sign: f"real_t({{0}} {sign} {{1}})"
        for sign in ("<", "<=", ">", ">=", "==", "!=", "&&", "||")
    },
    **{name: f"{name}({{0}})" for name in (*FUNCTIONS, "rsqrt", "conj", "abs")},
    **{name: f"{name}({{0}}, {{1}})" for name in ("pow", "atan2", "maximum", "minimum")},
    "negative": "-{0}",
    "real": "{0}.real()",
    "imag": "{0}.imag()",
    "complex": "complex<real_t>({0}, {1})",
    "where": "{0} ? {kind}({1}) : {kind}({2})",
    "sign": "{0} > 0 ? 1 : {0} < 0 ? -1 : {0}",
}

_PREAMBLE = """\
#include <cupy/complex.cuh>
typedef %(computed)s real_t;
typedef %(stored)s stored_t;
typedef long long index_t;

// Unlike CUDA's max and min, these keep a NaN.
__device__ inline real_t maximum(real_t a, real_t b) { return a > b || a != a ? a : b; }
__device__ inline real_t minimum(real_t a, real_t b) { return a < b || a != a ? a : b; }
"""

_REDUCTION = """\
const int SUMS = %(sums)d, TOTALS = %(totals)d;  // the maxima follow the sums

__device__ inline real_t joined(int n, real_t a, real_t b) {
  return n < SUMS ? a + b : maximum(a, b);
}

__device__ inline void clear(real_t* totals) {
  const real_t lowest = -__longlong_as_double(0x7ff0000000000000LL);
  for (int n = 0; n < TOTALS; ++n) totals[n] = n < SUMS ? real_t(0) : lowest;
}

// Thread 0 gets the totals of its block.
__device__ inline void reduce_block(real_t* totals) {
  extern __shared__ real_t table[];
  real_t* own = table + threadIdx.x;
  for (int n = 0; n < TOTALS; ++n) own[n * blockDim.x] = totals[n];
  for (unsigned width = blockDim.x, next; width > 1; width = next) {
    next = (width + 15) / 16;
    __syncthreads();
    if (threadIdx.x >= next) continue;
    for (int n = 0; n < TOTALS; ++n) {
      for (unsigned other = next; other < width; other += next)
        totals[n] = joined(n, totals[n], own[n * blockDim.x + other]);
      own[n * blockDim.x] = totals[n];
    }
  }
}

// True for the one thread that gets the totals of the whole item.
__device__ inline bool reduce(
    real_t* totals, index_t blocks, volatile real_t* partial, unsigned* done) {
  __shared__ bool last;
  reduce_block(totals);
  if (blocks == 1) return threadIdx.x == 0;
  const index_t item = blockIdx.x / blocks;
  if (threadIdx.x == 0) {
    for (int n = 0; n < TOTALS; ++n) partial[index_t(blockIdx.x) * TOTALS + n] = totals[n];
#ifdef __CUDA_ARCH__
    __threadfence();  // the results must be visible before the count is
#endif
    last = atomicAdd(done + item, 1u) == blocks - 1;
    if (last) done[item] = 0;  // for the next launch
  }
  __syncthreads();
  if (!last) return false;
  clear(totals);
  for (index_t block = threadIdx.x; block < blocks; block += blockDim.x)
    for (int n = 0; n < TOTALS; ++n)
      totals[n] = joined(n, totals[n], partial[(item * blocks + block) * TOTALS + n]);
  reduce_block(totals);
  return threadIdx.x == 0;
}
"""


def reduced_numbers(program: Program) -> int:
    return sum(value.components for value in program.values if value.operation in ("sum", "max"))


class Layout(NamedTuple):
    """The C types that are computed in and stored, and whether each item has its own numbers."""

    computed: str
    stored: str
    numbers_in_table: bool = False


def kernel_source(program: Program, layout: Layout) -> str:
    """The kernel `fused(points, blocks, [partial, done,] [numbers,] *arguments, *results)`.

    An array is a pointer and its three strides, in bytes.
    """
    return "\n".join(_Writer(program, layout).lines()) + "\n"


class _Writer:
    """Value n is the variable `vn`, which is an array if it has several components."""

    def __init__(self, program: Program, layout: Layout) -> None:
        (self._values, self._results), self._layout = program, layout
        numbers = [n for n, value in enumerate(self._values) if value.operation == "number"]
        self._numbers = {
            n: f"numbers[item * {len(numbers)} + {column}]" if layout.numbers_in_table else f"a{n}"
            for column, n in enumerate(numbers)
        }
        sums, maxima = (
            [n for n, value in enumerate(self._values) if value.operation == operation]
            for operation in ("sum", "max")
        )
        starts = [0, *accumulate(self._values[n].components for n in sums + maxima)]
        self._slots = dict(zip(sums + maxima, starts, strict=False))
        self._sizes = {"sums": starts[len(sums)], "totals": starts[-1]}

    def lines(self) -> Iterator[str]:
        yield _PREAMBLE % self._layout._asdict()
        if self._slots:
            yield _REDUCTION % self._sizes
        yield f'extern "C" __global__ void fused({", ".join(self._parameters())}) {{'
        yield "const index_t item = blockIdx.x / blocks;"
        yield "const index_t first = blockIdx.x % blocks * blockDim.x + threadIdx.x;"
        yield from self._definitions(Stage.BEFORE)
        yield from ("if (first == 0) {", *self._stores(Stage.BEFORE), "}")
        if self._slots:
            yield "real_t totals[TOTALS]; clear(totals);"
        yield "for (index_t i = first; i < points; i += blocks * blockDim.x) {"
        yield from (*self._definitions(Stage.LOOP), *self._stores(Stage.LOOP))
        yield from (*map(self._accumulation, self._slots), "}")
        if self._slots:
            yield "if (!reduce(totals, blocks, partial, done)) return;"
            yield from (*self._definitions(Stage.AFTER), *self._stores(Stage.AFTER))
        yield "}"

    def _parameters(self) -> Iterator[str]:
        def array(pointer: str, name: str) -> str:
            return f"{pointer} {name}, " + ", ".join(f"index_t {name}_{n}" for n in range(3))

        yield "index_t points, index_t blocks"
        if self._slots:
            yield "real_t* partial, unsigned* done"
        if self._layout.numbers_in_table:
            yield "const double* numbers"
        for n, value in enumerate(self._values):
            if value.operation in ("array", "matrix"):
                yield array("const char*", f"a{n}")
            elif value.operation == "number" and not self._layout.numbers_in_table:
                yield f"double a{n}"
        yield from (array("char*", f"r{n}") for n in range(len(self._results)))

    def _definitions(self, stage: Stage) -> Iterator[str]:
        for n, value in enumerate(self._values):
            if value.stage != stage or value.operation == "matrix":
                continue
            size = f"[{value.components}]" * (value.components > 1)
            statement = self._statement(n, value, self._name(n))
            yield f"{_type(value)} v{n}{size}; {_for_each('c', value.components, statement)}"

    def _statement(self, n: int, value: Value, target: str) -> str:
        operation, operands = value.operation, value.operands
        if operation in ("total", "@"):
            term, count = self._name(operands[-1], "k"), self._values[operands[-1]].components
            if operation == "@":
                term = f"{_entry('const real_t', f'a{operands[0]}', 'k')} * {term}"
            return f"{target} = real_t(0); {_for_each('k', count, f'{target} += {term};')}"
        names = [self._name(operand) for operand in operands]
        if operation == "number":
            return f"{target} = real_t({self._numbers[n]});"
        if operation == "axis":
            place = f"i / index_t({names[1]}) % index_t({names[2]})"
            return f"{target} = {_entry('const real_t', f'a{operands[0]}', place)};"
        if operation == "array":
            point = "i" if value.stage == Stage.LOOP else "0"
            return f"{target} = {_entry(f'const {_type(value)}', f'a{n}', point)};"
        if n in self._slots:
            return f"{target} = totals[{self._slots[n]} + c];"
        return f"{target} = {_EXPRESSIONS[operation].format(*names, kind=_type(value))};"

    def _accumulation(self, n: int) -> str:
        (operand,) = self._values[n].operands
        slot = f"{self._slots[n]}" + " + c" * (self._values[n].operation == "sum")
        statement = f"totals[{slot}] = joined({slot}, totals[{slot}], {self._name(operand)});"
        return _for_each("c", self._values[operand].components, statement)

    def _stores(self, stage: Stage) -> Iterator[str]:
        for place, n in enumerate(self._results):
            if (value := self._values[n]).stage == stage:
                kind = _type(value, "stored_t")
                entry = _entry(kind, f"r{place}", "i" if stage == Stage.LOOP else "0")
                yield _for_each("c", value.components, f"{entry} = {kind}({self._name(n)});")

    def _name(self, n: int, component: str = "c") -> str:
        return f"v{n}[{component}]" if self._values[n].components > 1 else f"v{n}"


def _type(value: Value, real: str = "real_t") -> str:
    return f"complex<{real}>" if value.kind == Kind.COMPLEX else real


def _entry(kind: str, array: str, last: str) -> str:
    return f"*({kind}*)({array} + item * {array}_0 + c * {array}_1 + {last} * {array}_2)"


def _for_each(index: str, count: int, statement: str) -> str:
    if count == 1:
        return f"{{ const int {index} = 0; {statement} }}"
    return f"for (int {index} = 0; {index} < {count}; ++{index}) {{ {statement} }}"
