// What the flows of the input slots say of each variable: the mixture of its tables, or the mean of a number for each.
#pragma once

#include "matrices.h"
#include "panels.h"

namespace jspn::JSPN_VARIANT {

class Posterior {
 public:
  // The result is (variables, codes, rows). With a number for each leaf, it has one code, for their mean.
  Posterior(const Call& call, Panels& panels, Size instance)
      : call_(&call),
        program_(&call.program),
        panels_(&panels),
        flows_(call.slot_flows_in.of<const Real>(instance)),
        of_leaves_(call.of_leaves.of<const Real>(instance)),
        result_(call.mixtures.of<Real>(instance)),
        num_codes_(result_.size / call.num_rows / program_->num_variables()) {
    std::fill(result_.begin(), result_.end(), 0);
  }

  // Each block is one product: of a row of numbers for each column and code, and the flows of its groups.
  void mix(Size first_row, Size end) const {
    const Size count = end - first_row, width = rounded_up(count, kLanes), stride = stride_for(count);
    Buffer<Real> matrix(kAtATime * kMaxHeight), mixed(kAtATime * stride),
        flows = Buffer<Real>::zeros(kMaxHeight * stride);
    std::array<Real*, kAtATime> results{};
    for (const Unit& unit : program_->units) {
      if (unit.kind != kTables) continue;
      for (Size group = 0; group < unit.num_outputs; ++group) {
        const Size slot = program_->outputs[unit.first_output + group].name;
        std::copy_n(&flows_[slot * call_->num_rows + first_row], count, &flows[group * stride]);
      }
      Size height = 0;
      const auto add_products = [&] {
        multiply<Reduction::kSum>(
            {{matrix.data, unit.num_outputs, 1}, height, unit.num_outputs, flows.data, mixed.data, {}, width, stride});
        for (Size index = 0; index < height; ++index)
          std::transform(results[index], results[index] + count, &mixed[index * stride], results[index], std::plus());
        height = 0;
      };
      for (const Column& column : program_->columns_of(unit)) {
        for (Size code = 0; code < std::min(num_codes_, of_leaves_.empty() ? panels_->num_codes(column) : 1); ++code) {
          fill(column, code, &matrix[height * column.height]);
          results[height++] = &result_[(column.variable * num_codes_ + code) * call_->num_rows + first_row];
          if (height == kAtATime) add_products();
        }
      }
      add_products();
    }
  }

 private:
  static constexpr Size kAtATime = 12;

  // The number of each leaf of a column that its flow weighs.
  void fill(const Column& column, Size code, Real* row) const {
    for (Size lane = 0; lane < column.height && of_leaves_.empty(); lane += kLanes)
      store(row + lane, panels_->probabilities(column, code, lane));
    for (int lane = 0; lane < column.height; ++lane) {
      const int32_t leaf = program_->members[column.first_member + lane];
      row[lane] = leaf == kNoLeaf ? 0 : of_leaves_.empty() ? row[lane] : of_leaves_[leaf];
    }
  }

  const Call* call_;
  const Program* program_;
  const Panels* panels_;
  Span<const Real> flows_, of_leaves_;
  Span<Real> result_;
  Size num_codes_;
};

}  // namespace jspn::JSPN_VARIANT
