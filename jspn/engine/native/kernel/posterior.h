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

  void mix(Size first_row, Size end) const {
    Buffer<Real> matrix(num_codes_ * kMaxHeight);
    Buffer<Line> flows((end - first_row + kRows - 1) / kRows * kMaxHeight), mixed(num_codes_);
    for (const Unit& unit : program_->units) {
      if (unit.kind != kTables) continue;
      call_->stop_if_interrupted();
      flows.clear();
      for_strips(first_row, end, [&](Size row, Size count, Size strip) {
        for (int group = 0; group < unit.num_outputs; ++group) {
          const Size slot = program_->outputs[unit.first_output + group].name;
          std::copy_n(&flows_[slot * call_->num_rows + row], count, flows[strip * kMaxHeight + group].data());
        }
      });
      for (const Column& column : program_->columns_of(unit)) {
        const Size codes = fill(column, matrix.data);
        for_strips(first_row, end, [&](Size row, Size count, Size strip) {
          multiply<Reduction::kSum>({{matrix.data, column.height, 1}, codes, column.height,
                                    flows[strip * kMaxHeight].data(), mixed[0].data()});
          for (Size code = 0; code < codes; ++code) {
            Real* own = &result_[(column.variable * num_codes_ + code) * call_->num_rows + row];
            for (Size lane = 0; lane < count; ++lane) own[lane] += mixed[code][lane];
          }
        });
      }
    }
  }

 private:
  template <class Visit>
  static void for_strips(Size first_row, Size end, Visit visit) {
    for (Size row = first_row; row < end; row += kRows) visit(row, std::min<Size>(kRows, end - row), (row - first_row) / kRows);
  }

  // The (codes, height) numbers that the flows weigh. It returns how many codes there are.
  Size fill(const Column& column, Real* matrix) const {
    const Size codes = std::min(num_codes_, of_leaves_.empty() ? panels_->num_codes(column) : 1);
    for (Size code = 0; code < codes; ++code) {
      Real* row = matrix + code * column.height;
      for (Size lane = 0; lane < column.height && of_leaves_.empty(); lane += kLanes)
        store(row + lane, panels_->probabilities(column, code, lane));
      for (int lane = 0; lane < column.height; ++lane) {
        const int32_t leaf = program_->members[column.first_member + lane];
        row[lane] = leaf == kNoLeaf ? 0 : of_leaves_.empty() ? row[lane] : of_leaves_[leaf];
      }
    }
    return codes;
  }

  const Call* call_;
  const Program* program_;
  const Panels* panels_;
  Span<const Real> flows_, of_leaves_;
  Span<Real> result_;
  Size num_codes_;
};

}  // namespace jspn::JSPN_VARIANT
