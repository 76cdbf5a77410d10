// The weights of dense blocks as matrices of plain numbers, each row in units of a power of two near its largest.
#pragma once

#include <vector>

#include "matrices.h"
#include "threads.h"
#include "tiles.h"

namespace jspn::JSPN_VARIANT {

// A product of three factors that are not tiny is safe, and a safe total is far above all that underflowed in it.
constexpr int kTinyExponent = -kBias / 5;
inline const Real kTiny = std::ldexp(Real{1}, kTinyExponent), kSafe = std::ldexp(Real{1}, 3 * kTinyExponent - 12);

class DenseWeights {
 public:
  explicit DenseWeights(const Call& call)
      : call_(&call),
        program_(&call.program),
        first_(program_->matrices.size + 1),
        has_tiny_(program_->matrices.size),
        exponents_(program_->matrix_rows.size) {
    first_[0] = 0;
    for (Size index = 0; index < program_->matrices.size; ++index) {
      const Matrix& matrix = program_->matrices[index];
      first_[index + 1] = first_[index] + matrix.num_rows * stride_for(matrix.num_columns);
    }
    weights_ = Buffer<Real>(num_counts());
  }

  void prepare(Size instance, Size num_threads) {
    log_weights_ = call_->log_weights.of<const Real>(instance);
    for_each_index(*call_, num_threads, program_->matrices.size, num_counts(),
                   [&](Size index) { prepare_matrix(index); });
  }

  const Matrix& shape(const Unit& unit) const { return program_->matrices[unit.matrix]; }
  Size first(const Unit& unit) const { return first_[unit.matrix]; }
  MatrixView matrix(const Unit& unit) const { return {&weights_[first(unit)], stride_for(shape(unit).num_columns), 1}; }
  const Real* exponents(const Unit& unit) const { return &exponents_[shape(unit).first_row]; }
  bool has_tiny(const Unit& unit) const { return has_tiny_[unit.matrix]; }

  Size position(const Matrix& matrix, int sum, int child) const {
    const MatrixRow& row = program_->matrix_rows[matrix.first_row + sum];
    return row.first_weight + program_->positions[row.first_position + child];
  }

  // The mantissa and the exponent of one weight, however small it is.
  std::pair<Real, Real> exactly(const Unit& unit, int sum, int child) const {
    const MatrixView view = matrix(unit);
    if (const Real weight = view.data[sum * view.row_step + child]; weight >= kTiny)
      return {weight, exponents(unit)[sum]};
    const Vector log_weight = all(log_weights_[position(shape(unit), sum, child)]), own = exponent_of(log_weight);
    return {own[0] == -kInfinity ? 1 : mantissa_of(log_weight, own)[0], own[0]};
  }

  Size num_counts() const { return first_[program_->matrices.size]; }

  // The passes add up the gradient in each weight of the matrices. Its count is that times the weight.
  void add_to_weights(const Real* gradients, Span<Real> of_weights) const {
    for (Size index = 0; index < program_->matrices.size; ++index) {
      const Matrix& matrix = program_->matrices[index];
      for (int sum = 0; sum < matrix.num_rows; ++sum) {
        const Size first = first_[index] + sum * stride_for(matrix.num_columns);
        for (int child = 0; child < matrix.num_columns; ++child)
          of_weights[position(matrix, sum, child)] += weights_[first + child] * gradients[first + child];
      }
    }
  }

 private:
  void prepare_matrix(Size index) {
    const Matrix& matrix = program_->matrices[index];
    const Size stride = stride_for(matrix.num_columns);
    decltype(Vector{} == 0) is_tiny{};
    for (int sum = 0; sum < matrix.num_rows; ++sum) {
      Real* row = &weights_[first_[index] + sum * stride];
      for (int child = 0; child < matrix.num_columns; ++child) row[child] = log_weights_[position(matrix, sum, child)];
      std::fill(row + matrix.num_columns, row + stride, -kInfinity);
      Vector largest = all(-kInfinity);
      for (Size child = 0; child < stride; child += kLanes) largest = max(load(row + child), largest);
      const Vector top = exponent_of(in_all_lanes(largest, [](Vector left, Vector right) { return max(left, right); }));
      exponents_[matrix.first_row + sum] = top[0];
      for (Size child = 0; child < stride; child += kLanes) {
        const Vector log_weight = load(row + child), weight = exp_over(log_weight, top);
        is_tiny |= (weight < kTiny) & (log_weight > -kInfinity);
        store(row + child, weight);
      }
    }
    has_tiny_[index] = any(is_tiny);
  }

  const Call* call_;
  const Program* program_;
  Span<const Real> log_weights_;
  Buffer<Size> first_;
  Buffer<bool> has_tiny_;
  Buffer<Real> exponents_, weights_;
};

}  // namespace jspn::JSPN_VARIANT
