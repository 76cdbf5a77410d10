// One induced tree for each row, the best or a drawn one, and an entry of each of its tables.
// Only the nodes of those trees are visited, and equal rows in a run share one upward pass.
#pragma once

#include <numeric>

#include "passes.h"

namespace jspn::JSPN_VARIANT {

// The variates of engine/randomness.py: a hash of a row's key and a place.
inline Real uniform(const uint32_t* key, uint32_t place) {
  const auto mixed = [](uint32_t bits) {
    bits = (bits ^ (bits >> 16)) * 0x7FEB352DU;
    bits = (bits ^ (bits >> 15)) * 0x846CA68BU;
    return bits ^ (bits >> 16);
  };
  constexpr int kDigits = std::min(kMantissaBits, 32);
  const uint32_t bits = mixed(mixed(place ^ key[0]) + key[1]) >> (32 - kDigits);
  return (static_cast<Real>(bits) + Real{0.5}) / static_cast<Real>(uint64_t{1} << kDigits);
}

// The first of some rising totals that is above a share of the last. They lie `step` apart.
inline Size first_above(const Real* totals, Size count, Size step, Real share) {
  const Real bound = share * totals[(count - 1) * step];
  Size first = 0;
  for (; count > 1; count -= count / 2) first += totals[(first + count / 2 - 1) * step] <= bound ? count / 2 : 0;
  return first;
}

// Laid out as the panels are: the running totals of each table's probabilities, or else first its best code.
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
          for (Size code = 0; code < leaf->length; ++code) own[code * column.height + lane] += log_kept[leaf->first + code];
      for (Size lane = 0; lane < column.height; lane += kLanes)
        call_->keys.size ? accumulate(column, own + lane) : find_best(column, own + lane);
    });
  }

  Real choose(const Column& column, int lane, const uint32_t* key) const {
    const Real* own = &values_[panels_->first(column) + lane];
    if (!key) return *own;
    return static_cast<Real>(first_above(own, panels_->num_codes(column), column.height, uniform(key, 2U * column.variable + 1)));
  }

 private:
  void find_best(const Column& column, Real* own) const {
    Vector top = all(-kInfinity), best{};
    for (Size code = 0; code < panels_->num_codes(column); ++code) {
      const Vector peak = load(own + code * column.height) + panels_->log_peak(column, code);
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
    store(own + panels_->num_codes(column) * column.height, Vector{});
  }

  const Call* call_;
  const Panels* panels_;
  Buffer<Real> values_;
};

// One for each thread.
class InducedTrees {
 public:
  InducedTrees(const Call& call, const Entries& entries, Passes& passes, Size instance)
      : call_(&call),
        program_(&call.program),
        entries_(&entries),
        passes_(&passes),
        keys_(call.keys.of<const uint32_t>(instance)),
        leaves_(call.leaves.of<int32_t>(instance)),
        codes_(call.entries.of<Real>(instance)),
        log_values_(call.log_values.of<Real>(instance)),
        arrivals_(program_->num_lines) {}

  void decode(const Evidence& evidence, Size first_row, Size end) {
    for (Size row = first_row; row < end;) {
      std::vector<Size> distinct;
      auto& at_root = arrivals_[passes_->root().line];
      for (; row < end && Size(at_root.size()) < kRowsAtATime; ++row) {
        if (distinct.empty() || call_->passed_rest.size || !evidence.are_equal(row, distinct.back())) {
          if (Size(distinct.size()) == passes_->max_rows()) break;
          distinct.push_back(row);
        }
        at_root.push_back({static_cast<int32_t>(row), static_cast<int32_t>(distinct.size() - 1)});
      }
      passes_->upward(evidence, {distinct.data(), Size(distinct.size())});
      for (const Arrival& arrival : at_root) log_values_[arrival.row] = static_cast<Real>(passes_->log_value(arrival.place));
      passes_->in_reverse([&](const Unit& unit) { visit(unit); });
    }
  }

 private:
  static constexpr Size kRowsAtATime = 1024;

  struct Arrival {
    int32_t row, place;  // in the tile
  };

  const uint32_t* key_of(const Arrival& arrival) const { return keys_.empty() ? nullptr : &keys_[Size{2} * arrival.row]; }

  void visit(const Unit& unit) {
    for (int index = 0; index < unit.num_outputs; ++index) {
      auto& waiting = arrivals_[program_->outputs[unit.first_output + index].line];
      if (waiting.empty()) continue;
      arrived_.clear();
      arrived_.swap(waiting);
      if (unit.is_input()) choose_entries(unit, index);
      else choose_children(unit, index);
    }
  }

  void choose_children(const Unit& unit, int sum) {
    scores_.resize(unit.kind == kDense ? program_->matrices[unit.matrix].num_columns : unit.num_inputs);
    const uint32_t place = 2U * program_->outputs[unit.first_output + sum].name;
    int32_t scored = -1;
    Size child = 0;
    for (const Arrival& arrival : arrived_) {
      if (std::exchange(scored, arrival.place) != arrival.place) {
        const Saved saved = passes_->saved(unit, scored / kRows);
        if (unit.kind == kDense) passes_->dense().scores(unit, saved, sum, scored % kRows, scores_.data());
        if (unit.kind == kSparse) sparse::scores(unit, saved.mantissas, scored % kRows, scores_.data());
        if (keys_.empty()) child = std::max_element(scores_.begin(), scores_.end()) - scores_.begin();
        double total = 0;
        for (Real& score : scores_) score = static_cast<Real>(total += score);
      }
      if (!keys_.empty()) child = first_above(scores_.data(), Size(scores_.size()), 1, uniform(key_of(arrival), place));
      tucker::for_terms_of(unit, static_cast<int>(child), [&](int term) {
        const int32_t* bounds = &program_->first_factor[unit.first_input + term];
        for (int32_t factor = bounds[0]; factor < bounds[1]; ++factor) arrivals_[program_->factors[factor]].push_back(arrival);
      });
    }
  }

  void choose_entries(const Unit& unit, int group) {
    for (const Column& column : program_->columns_of(unit)) {
      const int32_t leaf = program_->members[column.first_member + group];
      if (leaf == kNoLeaf) continue;
      for (const Arrival& arrival : arrived_) {
        const Size cell = arrival.row * program_->num_variables() + column.variable;
        if (unit.kind == kTables) codes_[cell] = entries_->choose(column, group, key_of(arrival));
        if (!leaves_.empty()) leaves_[cell] = leaf;
      }
    }
  }

  const Call* call_;
  const Program* program_;
  const Entries* entries_;
  Passes* passes_;
  Span<const uint32_t> keys_;
  Span<int32_t> leaves_;
  Span<Real> codes_, log_values_;
  std::vector<std::vector<Arrival>> arrivals_;  // for each line, the rows whose trees have its node
  std::vector<Arrival> arrived_;
  std::vector<Real> scores_;
};

}  // namespace jspn::JSPN_VARIANT
