// The rows that go through a pass together: a tile is a few strips, and a strip has a lane for each row.
#pragma once

#include <algorithm>
#include <cmath>
#include <vector>

#include "memory.h"
#include "scaled.h"

namespace jspn::JSPN_VARIANT {

// The code of a cell is its value, the size of its variable's tables for any value past them, or one of these.
constexpr int32_t kMissing = -1, kUncounted = -2, kSoft = -3;
using Codes = std::array<int32_t, kRows>;
using Whole = int32_t __attribute__((vector_size(kLanes * sizeof(int32_t))));
using Bytes = uint8_t __attribute__((vector_size(kRows)));

// The rows of one instance, as in data/evidence.py.
class Evidence {
 public:
  Evidence(const Call& call, Size instance)
      : weight(call.weight.of<const Real>(instance)),
        log_factors(call.log_factors.of<const Real>(instance)),
        is_soft(call.is_soft.of<const uint8_t>(instance)),
        uncounted(call.uncounted.of<const uint8_t>(instance)),
        num_variables(call.program.num_variables()),
        num_filled(call.num_rows),
        cells_(call.cells),
        instance_(instance) {
    if (call.num_filled.size) num_filled = std::clamp<Size>(call.num_filled.of<int32_t>(instance)[0], 0, call.num_rows);
  }

  // As floats, with NaN for those that are not observed, and ∞ for those outside their domains.
  void read(Size row, Size first, Size count, Real* to) const {
    with_cells([&](auto cells) {
      const auto* from = &cells[row * num_variables + first];
      for (Size index = 0; index < count; ++index) to[index] = as_float(from[index]);
    });
  }

  bool are_equal(Size row, Size other) const {
    const auto have_equal = [&](auto array) {
      return array.empty() ||
             !std::memcmp(&array[row * num_variables], &array[other * num_variables], num_variables * sizeof(array[0]));
    };
    bool equal = have_equal(log_factors) && have_equal(is_soft) && have_equal(uncounted);
    with_cells([&](auto cells) { equal = equal && have_equal(cells); });
    return equal;
  }

  Span<const Real> weight, log_factors;
  Span<const uint8_t> is_soft, uncounted;
  Size num_variables, num_filled;

 private:
  template <class Cell>
  static Real as_float(Cell cell) {
    if constexpr (std::is_integral_v<Cell>) {
      const Real mark = cell == -1 ? std::numeric_limits<Real>::quiet_NaN() : cell < 0 ? kInfinity : 0;
      return static_cast<Real>(cell) + mark;
    }
    return static_cast<Real>(cell);
  }

  template <class Function>
  void with_cells(Function function) const {
    switch (cells_.type) {
      case Type::kInt8: return function(cells_.of<const int8_t>(instance_));
      case Type::kInt16: return function(cells_.of<const int16_t>(instance_));
      case Type::kInt32: return function(cells_.of<const int32_t>(instance_));
      case Type::kFloat32: return function(cells_.of<const float>(instance_));
      default: return function(cells_.of<const double>(instance_));
    }
  }

  Array cells_;
  Size instance_;
};

class Strip {
 public:
  explicit Strip(const Call& call)
      : values(call.program.num_locations),
        flows(Buffer<Line>::zeros(call.operation == Operation::kFlows ? call.program.num_locations : 0)),
        x(call.means.size ? call.program.num_variables() : 0),
        largest(x.size),
        codes(call.program.num_variables()),
        bits(codes.size),
        program_(&call.program),
        counted_before_(call.uncounted.size && !call.program.spans.empty() ? codes.size + 1 : 0) {}

  // The lanes after these rows get copies of the last, of weight 0.
  void load(const Evidence& evidence, Span<const Size> rows) {
    count = static_cast<int>(rows.size);
    for (int lane = 0; lane < kRows; ++lane) {
      row[lane] = rows[std::min(lane, count - 1)];
      weight[lane] = lane >= count ? 0 : evidence.weight.empty() ? 1 : evidence.weight[row[lane]];
      log_factor[lane] = 0;
      if (evidence.log_factors.empty()) continue;
      for (const Real each : evidence.log_factors.part(row[lane] * codes.size, codes.size)) log_factor[lane] += each;
    }
    has_unobserved = has_other_values = has_uncounted_ = false;
    for (Size first = 0; first < codes.size; first += kBatch) load_cells(evidence, first);
    if (has_unobserved) mark_unobserved(evidence);
    for (Size variable = 0; variable < codes.size && is_binary(); ++variable) bits[variable] = as_bits(codes[variable]);
  }

  // Whether every variable whose tables have at most two values has one of those.
  bool is_binary() const { return !has_unobserved && !has_other_values; }

  // The product of a term's weight and its factors.
  JSPN_INLINE Scaled term(Size term, const Scaled& weight) const {
    const int32_t first = program_->first_factor[term], end = program_->first_factor[term + 1];
    Scaled product = weight;
    for (int32_t factor = first; factor < end; ++factor) {
      product = product * values[program_->factors[factor]];
      if (__builtin_expect((factor - first) % kFactorsAtATime == kFactorsAtATime - 1, 0)) product = normalized(product);
    }
    return product;
  }

  JSPN_INLINE void pass_down(Size term, const Line& flow) {
    Line* const lines = flows.data;
    for (const int32_t location : program_->factors_of(term)) lines[location] += flow;
  }

  // A group of leaves gets its value a few leaves at a time, since a long sum of logarithms would lose digits.
  JSPN_INLINE void multiply_group(const Output& group, const Line& log_value, bool is_first) {
    if (!group.name) return;  // padding
    const Scaled own = from_log(log_value);
    if (is_first)
      values[group.location] = own;
    else
      values[group.location] = normalized(values[group.location] * own);
  }

  // Its location is then free for the next value that the planner gave it to.
  JSPN_INLINE Line take_flow(const Output& output) {
    const Line flow = flows[output.location];
    flows[output.location] = zeros();
    return flow;
  }

  // 0 unless a cell is missing, and counted.
  JSPN_INLINE Line where_missing(Size variable, const Line& line) const {
    Line result;
    for (int lane = 0; lane < kRows; ++lane) result[lane] = codes[variable][lane] == kMissing ? line[lane] : 0;
    return result;
  }

  // 0 in the rows where the scope of a sum is a run of variables whose cells are all uncounted.
  JSPN_INLINE Line where_counted(const Output& sum, const Line& line) const {
    if (!has_uncounted_) return line;
    const Scope scope = program_->spans[sum.name];
    return scope.first < scope.end ? where(counted_before_[scope.end] - counted_before_[scope.first], line, zeros())
                                   : line;
  }

  Line weight = zeros();
  Buffer<Scaled> values;
  Buffer<Line> flows;
  Buffer<Line> x, largest;  // for Gaussians: the cells, and what is taken out at wild ones
  Buffer<Codes> codes;
  Buffer<Bytes> bits;  // the codes again, if `is_binary`
  std::array<Size, kRows> row{};
  std::array<double, kRows> log_factor{};  // what the root of each row is to be multiplied by
  int count = 0;
  bool has_unobserved = false, has_other_values = false, has_wild_cells = false;

 private:
  static constexpr Size kBatch = 64;             // variables
  static constexpr int32_t kFactorsAtATime = 8;  // so that the mantissa stays near 1

  static Bytes as_bits(const Codes& codes) {
    std::array<uint8_t, kRows> bytes;
    for (int lane = 0; lane < kRows; ++lane) bytes[lane] = codes[lane] & 1;
    return __builtin_bit_cast(Bytes, bytes);
  }

  void load_cells(const Evidence& evidence, Size first) {
    const Size size = std::min(kBatch, codes.size - first);
    std::array<std::array<Real, kBatch>, kLanes> cells{};
    for (Size part = 0; part < kVectors; ++part) {
      for (int lane = 0; lane < kLanes; ++lane)
        evidence.read(row[part * kLanes + lane], first, size, cells[lane].data());
      decltype(Vector{} == 0) is_outside{}, is_unobserved{}, is_other{};
      for (Size offset = 0; offset < size; offset += kLanes) {
        Square square;
        for (int lane = 0; lane < kLanes; ++lane) square[lane] = JSPN_VARIANT::load(&cells[lane][offset]);
        transpose(square);
        for (Size index = 0; index < std::min<Size>(kLanes, size - offset); ++index) {
          const Size variable = first + offset + index;
          const Vector cell = square[index], past = all(static_cast<Real>(program_->table_size[variable]));
          const auto is_nan = cell != cell, is_infinite = (cell == kInfinity) | (cell == -kInfinity);
          const Whole code = __builtin_convertvector(is_nan ? all(kMissing) : min(max(cell, all(0)), past), Whole);
          std::memcpy(&codes[variable][part * kLanes], &code, sizeof code);
          if (!x.empty()) x[variable].parts[part] = is_infinite ? Vector{} : cell;
          is_outside |= is_infinite, is_unobserved |= is_nan, is_other |= (cell >= 2) & (past == 2);
        }
      }
      has_unobserved |= any(is_unobserved), has_other_values |= any(is_other);
      for (int lane = 0; lane < kLanes; ++lane)
        if (is_outside[lane]) log_factor[part * kLanes + lane] = -std::numeric_limits<double>::infinity();
    }
  }

  void mark_unobserved(const Evidence& evidence) {
    for (const auto& [mask, mark] : {std::pair(evidence.uncounted, kUncounted), std::pair(evidence.is_soft, kSoft)})
      for (Size variable = 0; variable < codes.size && !mask.empty(); ++variable)
        for (int lane = 0; lane < kRows; ++lane)
          if (mask[row[lane] * codes.size + variable] && codes[variable][lane] < 0) codes[variable][lane] = mark;
    if (counted_before_.empty()) return;
    has_uncounted_ = true;
    counted_before_[0] = zeros();
    for (Size variable = 0; variable < codes.size; ++variable)
      for (int lane = 0; lane < kRows; ++lane)
        counted_before_[variable + 1][lane] =
            counted_before_[variable][lane] + Real(codes[variable][lane] != kUncounted);
  }

  const Program* program_;
  Buffer<Line> counted_before_;  // for each variable, how many of the cells before it are counted
  bool has_uncounted_ = false;
};

using Tile = Span<Strip>;

}  // namespace jspn::JSPN_VARIANT
