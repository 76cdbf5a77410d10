// Tables and indicators, laid out for lookups. A panel has the leaves of one column side by side, code by code.
#pragma once

#include <atomic>
#include <mutex>
#include <stdexcept>

#include "threads.h"
#include "tiles.h"

namespace jspn::JSPN_VARIANT {

// All log-values lie in one array, and their counts in another like it. It begins with zeros, which soft cells read.
// Then come the log-value of each member at a missing cell, and the panels. Those end with a row for all other values.
class Panels {
 public:
  static constexpr Size kFirstMember = kMaxHeight;

  explicit Panels(const Call& call) : call_(&call), program_(&call.program), first_(program_->columns.size) {
    Size size = rounded_up(kFirstMember + program_->members.size, kMaxHeight);
    for (Size index = 0; index < first_.size; ++index) {
      const Column& column = program_->columns[index];
      if (column.panel == index) first_[index] = std::exchange(size, size + (num_codes(column) + 1) * column.height);
    }
    if (size > UINT32_MAX) throw std::bad_alloc();
    log_values = Buffer<Real>(size);
    masses_ = Buffer<Real>(program_->members.size);
    maxima_ = Buffer<Real>(call.maximized_variables.size ? masses_.size : 0);
  }

  void prepare(Size instance, Size num_threads) {
    instance_ = instance;
    has_unobserved_ = false;
    std::fill_n(log_values.data, kFirstMember, 0);
    const auto log_weights = call_->log_weights.of<const Real>(instance);
    for_panels(num_threads, [&](const Column& column, Real* panel) {
      const Tables tables = tables_of(column);
      const Size size = num_codes(column), height = column.height;
      for (Size code = 0; code <= size; ++code)
        for (Size lane = 0; lane < height; ++lane)
          panel[code * height + lane] =
              code < tables.length[lane] ? log_weights[tables.first[lane] + code] : tables.other[lane];
      for (Size lane = 0; lane < height; ++lane)
        if (tables.indicated[lane] >= 0) panel[tables.indicated[lane] * height + lane] = 0;
    });
  }

  // The log-values at missing cells, which are worked out when the first strip needs them.
  void prepare_unobserved() {
    if (has_unobserved_) return;
    const std::lock_guard lock(mutex_);
    if (has_unobserved_) return;
    const auto is_maximized = call_->maximized_variables.of<const uint8_t>(instance_);
    const auto potentials = call_->of_leaves.of<const Real>(instance_);
    for_panels(1, [&](const Column& column, const Real* panel) { summarize(column, panel); });
    for (const Column& column : program_->columns) {
      if (column.panel == kNoPanel) continue;
      const Buffer<Real>& of_panel = !is_maximized.empty() && is_maximized[column.variable] ? maxima_ : masses_;
      for (int lane = 0; lane < column.height; ++lane) {
        const int32_t leaf = program_->members[column.first_member + lane];
        const Real own = of_panel[program_->columns[column.panel].first_member + lane];
        log_values[kFirstMember + column.first_member + lane] =
            leaf == kNoLeaf ? 0 : own + (potentials.empty() ? 0 : potentials[leaf]);
      }
    }
    has_unobserved_ = true;
  }

  Size num_codes(const Column& column) const { return program_->table_size[column.variable]; }
  Size first(const Column& column) const { return first_[column.panel]; }

  const Leaf* member(const Column& column, int lane) const {
    const int32_t leaf = program_->members[column.first_member + lane];
    return leaf == kNoLeaf ? nullptr : &program_->leaves[leaf];
  }

  // What a code's log-weight gains where the best code is sought. Most variables have none, which is 0.
  Real log_potential(const Column& column, Size code) const {
    const auto potentials = call_->code_potentials.of<const Real>(instance_);
    const Size first = program_->first_code[column.variable];
    return first < 0 || first + code >= potentials.size ? 0 : potentials[first + code];
  }

  // Of a vector of leaves, normalised. It needs `prepare_unobserved`.
  Vector probabilities(const Column& column, Size code, Size lane) const {
    const Vector mass = load(&masses_[program_->columns[column.panel].first_member + lane]);
    return exp_over(load(&log_values[first(column) + code * column.height + lane]) - mass, Vector{});
  }

  // Calls visit(column, panel) for the columns that own a panel.
  template <class Visit>
  void for_panels(Size num_threads, Visit visit) const {
    for_each_index(*call_, num_threads, first_.size, log_values.size, [&](Size index) {
      if (program_->columns[index].panel == index) visit(program_->columns[index], &log_values[first_[index]]);
    });
  }

  // A table shares its flow at missing cells among its entries, by their probabilities.
  void add_to_weights(Real* counts, Span<Real> of_weights, Span<Real> of_missing) const {
    if (has_unobserved_) share_missing(counts, of_missing);
    for_panels(1, [&](const Column& column, const Real*) {
      const Tables tables = tables_of(column);
      const Size size = num_codes(column), height = column.height;
      const Real* own = counts + first(column);
      for (Size code = 0; code < size; ++code)
        for (Size lane = 0; lane < height; ++lane)
          if (code < tables.length[lane]) of_weights[tables.first[lane] + code] += own[code * height + lane];
    });
  }

  Buffer<Real> log_values;

 private:
  // The leaves of a column, side by side.
  struct Tables {
    std::array<int32_t, kMaxHeight> first, length, indicated;
    std::array<Real, kMaxHeight> other;  // the log-value at a code that has no entry
  };

  JSPN_INLINE Tables tables_of(const Column& column) const {
    constexpr Leaf kAbsent{0, -1, 0, 0};
    Tables tables;
    for (int lane = 0; lane < column.height; ++lane) {
      const Leaf* own = member(column, lane);
      const Leaf leaf = own ? *own : kAbsent;
      tables.first[lane] = leaf.first, tables.length[lane] = leaf.length, tables.indicated[lane] = leaf.indicated;
      tables.other[lane] = own ? -kInfinity : 0;
    }
    return tables;
  }

  void summarize(const Column& column, const Real* panel) {
    for (Size lane = 0; lane < column.height; lane += kLanes) {
      const auto at = [&](Size code) { return load(panel + code * column.height + lane); };
      Vector top = all(-kInfinity), peak = top;
      for (Size code = 0; code < num_codes(column); ++code) top = max(at(code), top);
      Vector total{}, error{};
      for (Size code = 0; code < num_codes(column); ++code)
        add_compensated(total, error, exp_over(at(code) - top, Vector{}));
      store(&masses_[column.first_member + lane], top + log_of(max(total, all(1))));
      if (maxima_.empty()) continue;
      for (Size code = 0; code < num_codes(column); ++code) peak = max(at(code) + log_potential(column, code), peak);
      store(&maxima_[column.first_member + lane], peak);
    }
  }

  void share_missing(Real* counts, Span<Real> of_missing) const {
    for (const Column& column : program_->columns) {
      if (column.panel == kNoPanel) continue;
      Real* own = counts + kFirstMember + column.first_member;
      Real* of_panel = counts + kFirstMember + program_->columns[column.panel].first_member;
      for (int lane = 0; lane < column.height; ++lane) {
        const int32_t leaf = program_->members[column.first_member + lane];
        if (leaf != kNoLeaf && !of_missing.empty()) of_missing[leaf] += own[lane];
        if (own != of_panel) of_panel[lane] += own[lane];
      }
    }
    for_panels(1, [&](const Column& column, const Real*) {
      for (Size code = 0; code < num_codes(column); ++code) {
        for (Size lane = 0; lane < column.height; lane += kLanes) {
          Real* count = counts + first(column) + code * column.height + lane;
          const Vector flow = load(counts + kFirstMember + column.first_member + lane);
          store(count, load(count) + flow * probabilities(column, code, lane));
        }
      }
    });
  }

  const Call* call_;
  const Program* program_;
  Size instance_ = 0;
  Buffer<Size> first_;
  Buffer<Real> masses_, maxima_;  // for the members of the columns that own a panel
  std::atomic<bool> has_unobserved_ = false;
  std::mutex mutex_;
};

}  // namespace jspn::JSPN_VARIANT
