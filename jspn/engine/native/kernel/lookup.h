// Groups of tables and indicators. For each of their variables, a row adds one line of a panel to all groups at once.
#pragma once

#include "panels.h"

namespace jspn::JSPN_VARIANT {

// One for each thread, since it has work space.
class Lookup {
 public:
  Lookup(const Program& program, const Panels& panels) : program_(&program), panels_(&panels) {}

  void forward(const Unit& unit, Strip& strip) {
    const auto groups = program_->outputs_of(unit);
    for (Size first = 0; first < unit.num_inputs; first += kColumnsAtATime) {
      const Size count = locate(unit, first, strip, kUncounted);
      for (Size group = 0; group < groups.size; group += kLanes) {
        std::array<Line, kLanes> log_values;
        for (Size part = 0; part < kVectors; ++part) {
          Square totals = add_up(count, part, panels_->log_values.data + group);
          transpose(totals);
          for (int lane = 0; lane < kLanes; ++lane) log_values[lane].parts[part] = totals[lane];
        }
        for (int lane = 0; lane < kLanes; ++lane) {
          Scaled& value = strip.values[groups[group + lane].line];
          value = first ? normalized(value * from_log(log_values[lane])) : from_log(log_values[lane]);
        }
      }
    }
  }

  // Adds the flow of each group to the counts of the entries that it read.
  void backward(const Unit& unit, const Strip& strip, Real* counts) {
    const auto groups = program_->outputs_of(unit);
    for (Size first = 0; first < unit.num_inputs; first += kColumnsAtATime) {
      const Size count = locate(unit, first, strip, kMissing);
      for (Size group = 0; group < groups.size; group += kLanes) {
        for (Size part = 0; part < kVectors; ++part) {
          Square flows;
          for (int lane = 0; lane < kLanes; ++lane) flows[lane] = strip.flows[groups[group + lane].line].parts[part];
          transpose(flows);
          spread(count, part, flows, counts + group);
        }
      }
    }
  }

 private:
  static constexpr Size kColumnsAtATime = 128;  // a sum of more logarithms would lose digits

  // Finds where each row reads in some columns. Codes below `last_missing` read the zeros, whose counts are dropped.
  Size locate(const Unit& unit, Size first, const Strip& strip, int32_t last_missing) {
    const Size count = std::min(kColumnsAtATime, unit.num_inputs - first);
    for (Size index = 0; index < count; ++index) {
      const Column& column = program_->columns[unit.first_input + first + index];
      const auto panel = static_cast<uint32_t>(panels_->first(column)), height = static_cast<uint32_t>(column.height);
      const auto missing = static_cast<uint32_t>(Panels::kFirstMember + column.first_member);
      const Codes codes = strip.codes[column.variable];
      for (int lane = 0; lane < kRows; ++lane) {
        const uint32_t observed = panel + static_cast<uint32_t>(codes[lane]) * height;
        const uint32_t unobserved = codes[lane] >= last_missing ? missing : 0;
        places_[index][lane] = codes[lane] >= 0 ? observed : unobserved;
      }
    }
    return count;
  }

  Square add_up(Size count, Size part, const Real* log_values) const {
    Square totals{};
    for (Size index = 0; index < count; ++index)
      for (int lane = 0; lane < kLanes; ++lane) totals[lane] += load(log_values + places_[index][part * kLanes + lane]);
    return totals;
  }

  void spread(Size count, Size part, const Square flows, Real* counts) const {
    for (Size index = 0; index < count; ++index) {
      for (int lane = 0; lane < kLanes; ++lane) {
        Real* own = counts + places_[index][part * kLanes + lane];
        store(own, load(own) + flows[lane]);
      }
    }
  }

  const Program* program_;
  const Panels* panels_;
  std::array<std::array<uint32_t, kRows>, kColumnsAtATime> places_;
};

}  // namespace jspn::JSPN_VARIANT
