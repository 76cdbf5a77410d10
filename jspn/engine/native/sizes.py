"""How many rows the kernel takes at a time. It reads all parameters in each call, so that should be many."""

from jspn.leaves.gaussian import Gaussian
from jspn.planner.program import DenseSums, Program
from jspn.planner.sizes import power_of_two_in

LEAST_TILES = 2  # of those that suit XLA
FEW_NUMBERS = 2**16  # JAX works through so many in the time that Python takes for a chunk
LARGE_BLOCK = 512  # children


def is_all_native(program: Program) -> bool:
    """Whether the kernel needs no help from JAX for a pass."""
    return program.soft is None and all(layer.family is Gaussian for layer in program.families)


def is_large_products(program: Program) -> bool:
    """Whether its dense blocks are so large that XLA's matrix products repay their compiling in training."""
    shapes = [layer.sums.weight.shape[-2:] for layer in program.layers if isinstance(layer.sums, DenseSums)]
    return any(min(shape) >= LARGE_BLOCK for shape in shapes)


def rows_in_a_call(program: Program, num_weights: int, has_answer: bool) -> int | None:
    """``None`` is all rows. There is a limit only if JAX has work to do for each."""
    if is_all_native(program) and not has_answer:
        return None
    of_answer = program.num_input_slots + program.num_variables * program.longest_table if has_answer else 0
    return _rows_for(program, num_weights, of_answer // 32)  # these numbers only have to fit in memory


def rows_in_a_chunk(program: Program, num_weights: int, width: int) -> int:
    """For answers of ``width`` numbers. A loop takes long to compile, so JAX works on the padding of a chunk too."""
    if is_all_native(program) and width == 1:
        return FEW_NUMBERS
    return _rows_for(program, num_weights, width)


def _rows_for(program: Program, num_weights: int, of_answer: int) -> int:
    of_a_row = of_answer + sum(len(layer.leaf) for layer in program.families)
    if program.soft is not None:
        of_a_row += program.soft.leaf.size + program.num_variables * program.largest_domain
    numbers = max(FEW_NUMBERS, (16 if is_all_native(program) else 4) * num_weights)  # JAX's part is then slight
    return max(power_of_two_in(numbers // (1 + of_a_row) + 1), LEAST_TILES * program.tile)
