// Checks a call once, so that the passes can trust its indices and sizes. Cells they clamp by themselves.
#include <algorithm>
#include <initializer_list>
#include <stdexcept>
#include <string>

#include "call.h"

namespace jspn {
namespace {

[[noreturn]] __attribute__((noinline, cold)) void refuse(const char* what) {
  throw std::invalid_argument(std::string("jspn's kernel was given wrong ") + what);
}

inline void require(bool condition, const char* what) {
  if (!condition) refuse(what);
}

bool is_index(Size index, Size size) { return 0 <= index && index < size; }

bool is_range(Size first, Size count, Size size) { return first >= 0 && count >= 0 && first + count <= size; }

bool are_within(Span<const int32_t> values, Size least, Size end) {
  int32_t lowest = INT32_MAX, highest = INT32_MIN;
  for (const int32_t value : values) lowest = std::min(lowest, value), highest = std::max(highest, value);
  return values.empty() || (lowest >= least && highest < end);
}

void check_outputs(Program& program) {
  for (const Output& output : program.outputs) {
    require(is_index(output.location, program.outputs.size + 1) && output.name >= 0, "outputs");
    program.num_locations = std::max<Size>(program.num_locations, output.location + 1);
  }
}

void check_terms(const Program& program, Size num_weights) {
  require(!program.first_factor.empty() && are_within(program.first_factor, 0, program.factors.size + 1), "terms");
  require(std::is_sorted(program.first_factor.begin(), program.first_factor.end()), "terms");
  require(are_within(program.factors, 0, program.num_locations), "factors");
  for (const TermWeight& weight : program.term_weights)
    require(is_index(weight.position, num_weights) && is_index(weight.term, program.num_terms()), "weights of terms");
}

void check_matrices(const Program& program, Size num_weights) {
  for (const Matrix& matrix : program.matrices) {
    require(is_range(matrix.first_row, matrix.num_rows, program.matrix_rows.size), "matrices");
    require(matrix.num_columns > 0, "matrices");
    int32_t checked = -1;
    for (const MatrixRow& row : program.matrix_rows.part(matrix.first_row, matrix.num_rows)) {
      require(is_range(row.first_weight, matrix.num_columns, num_weights), "weights of matrices");
      require(is_range(row.first_position, matrix.num_columns, program.positions.size), "positions");
      if (row.first_position == checked) continue;
      checked = row.first_position;
      require(are_within(program.positions.part(checked, matrix.num_columns), 0, matrix.num_columns), "positions");
    }
  }
}

void check_panel(const Call& call, const Column& column, Size index) {
  const Program& program = call.program;
  require(is_index(column.panel, index + 1), "panels");
  const Column& owner = program.columns[column.panel];
  const int32_t size = program.table_size[column.variable];
  require(owner.panel == column.panel && owner.height == column.height, "panels");
  require(program.table_size[owner.variable] == size && size > 0, "panels");
  for (const int32_t member : program.members.part(column.first_member, column.height)) {
    if (member == kNoLeaf) continue;
    const Leaf& leaf = program.leaves[member];
    require(is_range(leaf.first, leaf.length, call.log_weights.size), "tables");
    require(call.log_kept.size == 0 || is_range(leaf.first, leaf.length, call.log_kept.size), "kept shares");
    require(leaf.length <= size && leaf.indicated < size, "tables");
  }
}

void check_columns(const Call& call) {
  const Program& program = call.program;
  require(are_within(program.table_size, 0, (Size{1} << 24) + 1), "sizes of tables");
  require(are_within(program.members, kNoLeaf, program.leaves.size), "members");
  require(program.first_code.size == program.num_variables(), "codes");
  for (Size index = 0; index < program.columns.size; ++index) {
    const Column& column = program.columns[index];
    require(is_index(column.variable, program.num_variables()), "columns");
    require(is_range(column.first_member, column.height, program.members.size), "columns");
    require(column.height % kHeightStep == 0 && 0 < column.height && column.height <= kMaxHeight, "heights");
    if (column.panel != kNoPanel) check_panel(call, column, index);
  }
}

void check_input_unit(Call& call, const Unit& unit) {
  Program& program = call.program;
  for (const Output& output : program.outputs_of(unit))
    program.num_input_slots = std::max(program.num_input_slots, Size{output.name} + 1);
  require(unit.num_inputs > 0 && is_range(unit.first_input, unit.num_inputs, program.columns.size), "blocks of leaves");
  for (const Column& column : program.columns_of(unit)) {
    require(column.height == unit.num_outputs && (column.panel != kNoPanel) == (unit.kind == kTables), "columns");
    if (unit.kind != kGaussians || call.operation == Operation::kMix) continue;
    require(call.means.size > 0, "Gaussians");
    for (const int32_t member : program.members.part(column.first_member, column.height))
      require(member == kNoLeaf || is_index(program.leaves[member].first, call.means.size), "Gaussians");
  }
}

void check_inner_unit(const Call& call, const Unit& unit) {
  const Program& program = call.program;
  require(unit.num_inputs > 0 && is_range(unit.first_input, unit.num_inputs, program.num_terms()), "sums");
  for (const Output& output : program.outputs_of(unit)) {
    require(call.maximized_sums.size <= 1 || output.name < call.maximized_sums.size, "masks of sums");
    require(program.spans.empty() || output.name < program.spans.size, "spans");
  }
  if (unit.kind == kSparse) return require(unit.num_outputs == 1 && unit.num_left == 0, "sums");
  require(is_index(unit.matrix, program.matrices.size) && is_index(unit.num_left, unit.num_inputs), "blocks");
  const Size children = unit.num_left ? Size{unit.num_left} * (unit.num_inputs - unit.num_left) : unit.num_inputs;
  const Matrix& matrix = program.matrices[unit.matrix];
  require(matrix.num_rows == unit.num_outputs && matrix.num_columns == children, "blocks");
}

void check_program(Call& call) {
  const Program& program = call.program;
  require(!program.units.empty() && program.num_variables() > 0, "units");
  check_outputs(call.program);
  check_terms(program, call.log_weights.size);
  check_matrices(program, call.log_weights.size);
  check_columns(call);
  for (const Scope& scope : program.spans)
    require(is_index(scope.first, program.num_variables() + 1) && is_index(scope.end, program.num_variables() + 1),
            "spans");
  for (const Unit& unit : program.units) {
    require(is_index(unit.kind, kNumKinds), "units");
    require(unit.num_outputs > 0 && is_range(unit.first_output, unit.num_outputs, program.outputs.size), "units");
    unit.is_input() ? check_input_unit(call, unit) : check_inner_unit(call, unit);
  }
}

void check_types(const Call& call) {
  const auto have = [&](Type type, std::initializer_list<const Array*> arrays) {
    for (const Array* array : arrays) {
      require(array->size == 0 || array->type == type, "types");
      require(array->instances == 1 || array->instances == call.num_instances, "numbers of instances");
    }
  };
  const Type real = call.log_weights.type;
  require(real == Type::kFloat32 || real == Type::kFloat64, "types");
  for (const auto argument : kRealArguments) have(real, {&(call.*argument)});
  for (const auto result : kRealResults) have(real, {&(call.*result)});
  have(Type::kBool, {&call.maximized_variables, &call.maximized_sums, &call.is_soft, &call.uncounted});
  have(Type::kInt32, {&call.seeds, &call.num_filled, &call.leaves});
  have(call.cells.type, {&call.cells});
  require(call.cells.type != Type::kBool && call.cells.type != Type::kOther, "types");
  for (const auto result : kRealResults)
    require((call.*result).instances == call.num_instances, "numbers of instances");
  require(call.leaves.instances == call.num_instances, "numbers of instances");
}

void check_sizes(const Call& call) {
  const Program& program = call.program;
  const Size rows = call.num_rows, variables = program.num_variables();
  const auto are_empty_or = [](Size size, std::initializer_list<const Array*> arrays) {
    for (const Array* array : arrays) require(array->size == 0 || array->size == size, "shapes");
  };
  const auto per_row = [&](const Array& array) {
    require(rows ? array.size % rows == 0 : array.size == 0, "shapes");
    return rows ? array.size / rows : 0;
  };
  require(call.log_values.size == rows && rows < INT32_MAX && call.log_stds.size == call.means.size, "shapes");
  require(call.means.size == 0 || program.is_alone.size == variables, "shapes");
  are_empty_or(rows * variables, {&call.log_factors, &call.is_soft, &call.uncounted, &call.leaves, &call.entries});
  are_empty_or(program.leaves.size, {&call.of_leaves, &call.missing});
  are_empty_or(variables, {&call.maximized_variables});
  require(call.counts.size == (call.totals.size ? call.log_weights.size : 0), "shapes");
  require(call.totals.size == 0 || call.operation == Operation::kFlows, "shapes");
  are_empty_or(3 * call.means.size, {&call.moments});
  are_empty_or(2 * rows, {&call.seeds});
  are_empty_or(rows, {&call.weight});
  are_empty_or(2, {&call.totals});
  are_empty_or(1, {&call.num_filled});
  require(call.passed_scale.size == call.passed_rest.size && per_row(call.mixtures) % variables == 0, "shapes");
  for (const Array* slots : {&call.passed_rest, &call.slot_flows, &call.slot_flows_in})
    require(per_row(*slots) <= program.num_input_slots, "shapes");
  if (call.operation == Operation::kMix)
    require(call.slot_flows_in.size == rows * program.num_input_slots, "shapes");
  else
    require(call.cells.size == rows * variables, "shapes");
  require(call.operation != Operation::kDecode || call.entries.size == rows * variables, "shapes");
}

}  // namespace

void check(Call& call) {
  check_types(call);
  check_program(call);
  check_sizes(call);
}

}  // namespace jspn
