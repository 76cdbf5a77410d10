// What one call of the kernel reads and writes. planner/program.py describes the program, and native/call.py the rest.
#pragma once

#include <array>
#include <cstddef>
#include <cstdint>
#include <exception>
#include <functional>

namespace jspn {

using Size = std::ptrdiff_t;

template <class T>
struct Span {
  T* data = nullptr;
  Size size = 0;

  T& operator[](Size index) const { return data[index]; }
  T* begin() const { return data; }
  T* end() const { return data + size; }
  bool empty() const { return size == 0; }
  Span part(Size first, Size count) const { return {data + first, count}; }
};

// The inputs of a unit are columns for leaves, and terms for sums.
enum Kind : int32_t { kTables, kGaussians, kFamily, kSparse, kDense, kNumKinds };  // NOLINT(performance-enum-size)

struct Unit {
  Kind kind;
  int32_t first_output, num_outputs, first_input, num_inputs;
  int32_t matrix, num_left, has_weighted_terms;  // of a dense block; num_left is 0 unless it is a Tucker block

  bool is_input() const { return kind < kSparse; }
};

struct Output {
  int32_t location;  // in the value buffer
  int32_t name;      // the slot of a group of leaves, or the node of a sum
};

struct TermWeight {
  int32_t position, term;
};

struct Matrix {
  int32_t first_row, num_rows, num_columns;
};

struct MatrixRow {
  int32_t first_weight, first_position;
};

// The leaves of one variable in a block of groups. Columns with the same tables share the panel of the first, and
// those of other leaves have none.
struct Column {
  int32_t variable, panel, first_member, height;
};

struct Leaf {
  int32_t variable, indicated, first, length;  // `first` is a Gaussian's position among its family
};

struct Scope {
  int32_t first, end;
};

constexpr int kHeightStep = 8;  // the height of a column is a multiple of this
constexpr int kMaxHeight = 64;
constexpr int32_t kNoLeaf = -1, kNoPanel = -1;

struct Program {
  Span<const Unit> units;
  Span<const Output> outputs;
  Span<const int32_t> first_factor, factors;
  Span<const TermWeight> term_weights;
  Span<const Matrix> matrices;
  Span<const MatrixRow> matrix_rows;
  Span<const int32_t> positions;
  Span<const Column> columns;
  Span<const int32_t> members;
  Span<const Leaf> leaves;
  Span<const int32_t> table_size, first_code;
  Span<const bool> is_alone;
  Span<const Scope> spans;
  Size num_locations = 0, num_input_slots = 0;  // which `check` works out

  Size num_variables() const { return table_size.size; }
  Size num_terms() const { return first_factor.size - 1; }
  Span<const int32_t> factors_of(Size term) const {
    return factors.part(first_factor[term], first_factor[term + 1] - first_factor[term]);
  }
  Span<const Column> columns_of(const Unit& unit) const { return columns.part(unit.first_input, unit.num_inputs); }
  Span<const Output> outputs_of(const Unit& unit) const { return outputs.part(unit.first_output, unit.num_outputs); }
};

enum class Type : uint8_t { kBool, kInt8, kInt16, kInt32, kFloat32, kFloat64, kOther };

// An array under vmap: it has a part for each instance, or one for all. An array that is not needed is empty.
struct Array {
  void* data = nullptr;
  Type type = Type::kOther;
  Size instances = 0, size = 0;

  template <class T>
  Span<T> of(Size instance) const {
    return {static_cast<T*>(data) + (instances == 1 ? 0 : instance * size), size};
  }
};

enum class Operation : uint8_t { kValues, kFlows, kDecode, kMix, kNumOperations };

struct Call {
  Operation operation = Operation::kValues;
  Program program;
  Size num_instances = 0, num_rows = 0;
  Size max_tile_rows = 0;

  // Of the model.
  Array log_weights, means, log_stds, code_potentials, of_leaves, log_kept, maximized_variables, maximized_sums;
  // Of the rows. The passed-in values belong to the last input slots, and have the rows on their last axis.
  Array cells, weight, log_factors, is_soft, uncounted, seeds, passed_scale, passed_rest, slot_flows_in, num_filled;
  // The results.
  Array log_values, slot_flows, counts, missing, moments, totals, leaves, entries, mixtures;

  Size num_threads = 1;
  std::function<void(std::function<void()>)> schedule;  // on one of XLA's threads
};

// The arrays that have the type of the weights.
inline constexpr std::array kRealArguments{&Call::log_weights,     &Call::means,        &Call::log_stds,
                                           &Call::code_potentials, &Call::of_leaves,    &Call::log_kept,
                                           &Call::weight,          &Call::log_factors,  &Call::passed_scale,
                                           &Call::passed_rest,     &Call::slot_flows_in};
inline constexpr std::array kRealResults{&Call::log_values, &Call::slot_flows, &Call::counts,  &Call::missing,
                                         &Call::moments,    &Call::totals,     &Call::entries, &Call::mixtures};

// A row is so improbable that a float32 does not hold its exponent exactly, and its posteriors would be wrong.
struct InexactExponent : std::exception {};

// Throws std::invalid_argument unless every index is in bounds, and every array has its type and size.
void check(Call& call);

void run(const Call& call);

// operations.cc is compiled once for each of these.
namespace float32 {
void run(const Call& call);
}
namespace float32_few_rows {
void run(const Call& call);
}
namespace float64 {
void run(const Call& call);
}

}  // namespace jspn
