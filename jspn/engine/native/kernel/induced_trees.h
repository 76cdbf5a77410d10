// One induced tree for each row, the best or a drawn one, and an entry of each of its tables.
// Only the nodes of those trees are visited, and equal rows in a run share one upward pass.
#pragma once

#include "entries.h"
#include "passes.h"
#include "randomness.h"

namespace jspn::JSPN_VARIANT {

// One for each thread.
class InducedTrees {
 public:
  InducedTrees(const Call& call, const Entries& entries, Passes& passes, Size instance)
      : call_(&call),
        program_(&call.program),
        entries_(&entries),
        passes_(&passes),
        seeds_(call.seeds.of<const uint32_t>(instance)),
        leaves_(call.leaves.of<int32_t>(instance)),
        codes_(call.entries.of<Real>(instance)),
        log_values_(call.log_values.of<Real>(instance)),
        arrivals_(program_->num_locations) {}

  void decode(const Evidence& evidence, Size first_row, Size end) {
    for (Size row = first_row; row < end;) {
      std::vector<Size> distinct;
      auto& at_root = arrivals_[passes_->root().location];
      for (; row < end && Size(at_root.size()) < kRowsAtATime; ++row) {
        if (distinct.empty() || call_->passed_rest.size || !evidence.are_equal(row, distinct.back())) {
          if (Size(distinct.size()) == passes_->max_rows()) break;
          distinct.push_back(row);
        }
        at_root.push_back({static_cast<int32_t>(row), static_cast<int32_t>(distinct.size() - 1)});
      }
      passes_->upward(evidence, {distinct.data(), Size(distinct.size())});
      for (const Arrival& arrival : at_root)
        log_values_[arrival.row] = static_cast<Real>(passes_->log_value(arrival.place));
      passes_->in_reverse([&](const Unit& unit) { visit(unit); });
    }
  }

 private:
  static constexpr Size kRowsAtATime = 2048;

  struct Arrival {
    int32_t row, place;  // in the tile
  };

  void visit(const Unit& unit) {
    for (int index = 0; index < unit.num_outputs; ++index) {
      auto& waiting = arrivals_[program_->outputs[unit.first_output + index].location];
      if (waiting.empty()) continue;
      arrived_.clear();
      arrived_.swap(waiting);
      chosen_.resize(arrived_.size());
      own_seeds_.resize(seeds_.empty() ? 0 : arrived_.size());
      for (std::size_t at = 0; at < own_seeds_.size(); ++at)
        std::copy_n(&seeds_[Size{2} * arrived_[at].row], 2, own_seeds_[at].data());
      unit.is_input() ? choose_entries(unit, index) : choose_children(unit, index);
    }
  }

  // For the rows that have arrived.
  Span<const Real> variates_at(uint32_t place) {
    variates_.resize(own_seeds_.size());
    std::transform(own_seeds_.begin(), own_seeds_.end(), variates_.begin(),
                   [place](const auto& seed) { return uniform(seed.data(), place); });
    return {variates_.data(), Size(variates_.size())};
  }

  void choose_children(const Unit& unit, int sum) {
    scores_.resize(unit.kind == kDense ? program_->matrices[unit.matrix].num_columns : unit.num_inputs);
    const Span<const Real> variates = variates_at(2U * program_->outputs[unit.first_output + sum].name);
    for (Size first = 0, end = 0; first < Size(arrived_.size()); first = end) {
      const int32_t place = arrived_[first].place;
      while (end < Size(arrived_.size()) && arrived_[end].place == place) ++end;
      const Saved saved = passes_->saved(unit, place / kRows);
      if (unit.kind == kDense) passes_->dense().scores(unit, saved, sum, place % kRows, scores_.data());
      if (unit.kind == kSparse) sparse::scores(unit, saved.mantissas, place % kRows, scores_.data());
      if (variates.empty()) {
        std::fill_n(&chosen_[first], end - first, std::max_element(scores_.begin(), scores_.end()) - scores_.begin());
        continue;
      }
      double total = 0;
      for (Real& score : scores_) score = static_cast<Real>(total += score);
      first_above(scores_.data(), Size(scores_.size()), 1, variates.part(first, end - first), &chosen_[first]);
    }
    for (std::size_t index = 0; index < arrived_.size(); ++index) {
      tucker::for_terms_of(unit, chosen_[index], [&, arrival = arrived_[index]](int term) {
        for (const int32_t location : program_->factors_of(unit.first_input + term))
          arrivals_[location].push_back(arrival);
      });
    }
  }

  void choose_entries(const Unit& unit, int group) {
    for (const Column& column : program_->columns_of(unit)) {
      const int32_t leaf = program_->members[column.first_member + group];
      if (leaf == kNoLeaf) continue;
      const auto cell_of = [&](const Arrival& arrival) {
        return arrival.row * program_->num_variables() + column.variable;
      };
      if (!leaves_.empty())
        for (const Arrival& arrival : arrived_) leaves_[cell_of(arrival)] = leaf;
      if (unit.kind != kTables) continue;
      const Real* table = entries_->of(column, group);
      if (!seeds_.empty())
        first_above(table, program_->table_size[column.variable], column.height, variates_at(2U * column.variable + 1),
                    chosen_.data());
      for (std::size_t index = 0; index < arrived_.size(); ++index)
        codes_[cell_of(arrived_[index])] = seeds_.empty() ? *table : static_cast<Real>(chosen_[index]);
    }
  }

  const Call* call_;
  const Program* program_;
  const Entries* entries_;
  Passes* passes_;
  Span<const uint32_t> seeds_;
  Span<int32_t> leaves_;
  Span<Real> codes_, log_values_;
  std::vector<std::vector<Arrival>> arrivals_;  // for each location, the rows whose trees have its node
  std::vector<Arrival> arrived_;                // at the visited node; the next three have an element for each
  std::vector<std::array<uint32_t, 2>> own_seeds_;
  std::vector<Real> variates_;
  std::vector<int32_t> chosen_;
  std::vector<Real> scores_;
};

}  // namespace jspn::JSPN_VARIANT
