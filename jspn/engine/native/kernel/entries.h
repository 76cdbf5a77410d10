// What a tree chooses from in its tables, laid out as the panels are.
#pragma once

#include "panels.h"

namespace jspn::JSPN_VARIANT {

class Entries {
 public:
  Entries(const Call& call, const Panels& panels)
      : call_(&call), panels_(&panels), values_(call.operation == Operation::kDecode ? panels.log_values.size : 0) {}

  void prepare(Size instance, Size num_threads) {
    const auto log_kept = call_->log_kept.of<const Real>(instance);
    panels_->for_panels(num_threads, [&](const Column& column, const Real* panel) {
      Real* own = &values_[panels_->first(column)];
      std::copy_n(panel, panels_->num_codes(column) * column.height, own);
      for (int lane = 0; lane < column.height && !log_kept.empty(); ++lane)
        if (const Leaf* leaf = panels_->member(column, lane))
          for (Size code = 0; code < leaf->length; ++code)
            own[code * column.height + lane] += log_kept[leaf->first + code];
      for (Size lane = 0; lane < column.height; lane += kLanes)
        call_->seeds.size ? accumulate(column, own + lane) : find_best(column, own + lane);
    });
  }

  // For drawing, the running totals of a table's probabilities, a column's height apart. Otherwise its best code.
  const Real* of(const Column& column, int lane) const { return &values_[panels_->first(column) + lane]; }

 private:
  void find_best(const Column& column, Real* own) const {
    Vector top = all(-kInfinity), best{};
    for (Size code = 0; code < panels_->num_codes(column); ++code) {
      const Vector peak = load(own + code * column.height) + panels_->log_potential(column, code);
      best = peak > top ? all(static_cast<Real>(code)) : best;
      top = max(peak, top);
    }
    store(own, best);
  }

  // The totals keep small entries from being lost in a long sum, and are flat at a 0.
  void accumulate(const Column& column, Real* own) const {
    Vector top = all(-kInfinity), total{}, error{}, last{};
    for (Size code = 0; code < panels_->num_codes(column); ++code) top = max(load(own + code * column.height), top);
    for (Size code = 0; code < panels_->num_codes(column); ++code) {
      const Vector probability = exp_over(load(own + code * column.height) - top, Vector{});
      add_compensated(total, error, probability);
      last = probability > 0 ? max(total, last) : last;
      store(own + code * column.height, last);
    }
  }

  const Call* call_;
  const Panels* panels_;
  Buffer<Real> values_;
};

}  // namespace jspn::JSPN_VARIANT
