// A shortcut for complete binary rows. The columns of a block are joined in fours, and a row reads one of the 16 sums
// of their entries. Each of those has a count of its own, so that no count is a difference, and small ones are exact.
#pragma once

#include "panels.h"

namespace jspn::JSPN_VARIANT {

class Bundles {
 public:
  static constexpr Size kWidth = 4, kCodes = 1 << kWidth, kSize = kCodes * kLanes;

  Bundles(const Call& call, const Panels& panels)
      : call_(&call), program_(&call.program), panels_(&panels), first_(program_->units.size) {
    const auto is_binary = [&](const Column& column) { return panels.num_codes(column) <= 2; };
    for (Size index = 0; index < first_.size; ++index) {
      const Unit& unit = program_->units[index];
      first_[index] = -1;
      if (unit.kind != kTables || unit.num_inputs == 1 || call.num_rows < kLeastRows) continue;
      if (!std::all_of(program_->columns_of(unit).begin(), program_->columns_of(unit).end(), is_binary)) continue;
      first_[index] = std::exchange(num_counts_, num_counts_ + count(unit) * kCodes * unit.num_outputs);
    }
    log_values = Buffer<Real>(num_counts_);
  }

  void prepare(Size num_rows, Size num_threads) {
    is_prepared_ = num_rows >= kLeastRows;
    if (!is_prepared_) return;
    for_bundles(num_threads, [&](Span<const Column> columns, Size group, Size first) {
      std::array<Vector, kCodes> sums{};
      for (Size bit = 0; bit < columns.size; ++bit) {
        const Real* entries = &panels_->log_values[panels_->first(columns[bit]) + group];
        for (Size code = 0; code < Size{1} << bit; ++code) {
          sums[code + (Size{1} << bit)] = sums[code] + load(entries + columns[bit].height);
          sums[code] += load(entries);
        }
      }
      std::memcpy(&log_values[first], sums.data(), sizeof sums);
    });
  }

  bool serves(const Unit& unit, const Strip& strip) const {
    return is_prepared_ && strip.is_binary() && first(unit) >= 0;
  }

  static Size count(const Unit& unit) { return (unit.num_inputs + kWidth - 1) / kWidth; }

  // Where the sums of a bundle start, for the vector of groups from `group` on.
  Size first(const Unit& unit, Size group = 0, Size bundle = 0) const {
    return first_[&unit - program_->units.data] + (group / kLanes * count(unit) + bundle) * kSize;
  }

  Span<const Column> columns_of(const Unit& unit, Size bundle) const {
    return program_->columns_of(unit).part(bundle * kWidth, std::min(kWidth, unit.num_inputs - bundle * kWidth));
  }

  Size num_counts() const { return num_counts_; }

  void add_to_panels(const Real* counts, Real* of_panels) const {
    if (!is_prepared_) return;
    for_bundles(1, [&](Span<const Column> columns, Size group, Size first) {
      std::array<Vector, kCodes> sums;
      std::memcpy(sums.data(), counts + first, sizeof sums);
      for (Size bit = columns.size - 1; bit >= 0; --bit) {
        Real* of_zero = of_panels + panels_->first(columns[bit]) + group;
        Vector at_zero = load(of_zero), at_one = load(of_zero + columns[bit].height);
        for (Size code = 0; code < Size{1} << bit; ++code) {
          at_zero += sums[code];
          at_one += sums[code + (Size{1} << bit)];
          sums[code] += sums[code + (Size{1} << bit)];
        }
        store(of_zero, at_zero);
        store(of_zero + columns[bit].height, at_one);
      }
    });
  }

  Buffer<Real> log_values;

 private:
  static constexpr Size kLeastRows = 64;  // fewer do not repay the sums

  template <class Visit>
  void for_bundles(Size num_threads, Visit visit) const {
    for_each_index(*call_, num_threads, first_.size, num_counts_, [&](Size index) {
      const Unit& unit = program_->units[index];
      for (Size group = 0; group < unit.num_outputs && first_[index] >= 0; group += kLanes)
        for (Size bundle = 0; bundle < count(unit); ++bundle)
          visit(columns_of(unit, bundle), group, first(unit, group, bundle));
    });
  }

  const Call* call_;
  const Program* program_;
  const Panels* panels_;
  Buffer<Size> first_;  // for each unit; −1 if it has none
  Size num_counts_ = 0;
  bool is_prepared_ = false;
};

}  // namespace jspn::JSPN_VARIANT
