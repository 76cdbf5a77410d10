// Groups of tables and indicators. For each column, a row adds one vector of entries to as many groups at once.
#pragma once

#include "bundles.h"

namespace jspn::JSPN_VARIANT {

// One for each thread, since it has work space.
class Lookup {
 public:
  Lookup(const Program& program, const Panels& panels, const Bundles& bundles)
      : program_(&program), panels_(&panels), bundles_(&bundles) {}

  __attribute__((noinline)) void forward(const Unit& unit, Strip& strip) {
    const Real* log_values = bundles_->serves(unit, strip) ? bundles_->log_values.data : panels_->log_values.data;
    for_vectors(unit, strip, kUncounted, [&](const Output* groups, bool is_first, Size count, auto place) {
      std::array<Line, kLanes> sums;
      for (Size part = 0; part < kVectors; ++part) {
        Square totals{};
        for (Size index = 0; index < count; ++index)
          for (int lane = 0; lane < kLanes; ++lane)
            totals[lane] += load(place(log_values, index, part * kLanes + lane));
        transpose(totals);
        for (int lane = 0; lane < kLanes; ++lane) sums[lane].parts[part] = totals[lane];
      }
      for (int lane = 0; lane < kLanes; ++lane) strip.multiply_group(groups[lane], sums[lane], is_first);
    });
  }

  // Adds the flow of each group to the counts of the entries that it read.
  __attribute__((noinline)) void backward(const Unit& unit, const Strip& strip, Real* of_panels, Real* of_bundles) {
    Real* counts = bundles_->serves(unit, strip) ? of_bundles : of_panels;
    for_vectors(unit, strip, kMissing, [&](const Output* groups, bool /*is_first*/, Size count, auto place) {
      for (Size part = 0; part < kVectors; ++part) {
        Square flows;
        Bits has_flow{};
        for (int lane = 0; lane < kLanes; ++lane)
          has_flow |= bits_of(flows[lane] = strip.flows[groups[lane].location].parts[part]);
        if (!any(has_flow)) continue;
        transpose(flows);
        for (Size index = 0; index < count; ++index) {
          for (int lane = 0; lane < kLanes; ++lane) {
            Real* own = place(counts, index, part * kLanes + lane);
            store(own, load(own) + flows[lane]);
          }
        }
      }
    });
  }

 private:
  static constexpr Size kAtATime = 128;  // columns or bundles

  // Calls visit(groups, is_first, count, place) for each vector of groups and each run of columns or bundles.
  // place(array, index, lane) is where a row reads in one of those.
  template <class Visit>
  JSPN_INLINE void for_vectors(const Unit& unit, const Strip& strip, int32_t last_missing, Visit visit) {
    const Output* groups = &program_->outputs[unit.first_output];
    const bool is_bundled = bundles_->serves(unit, strip);
    const Size length = is_bundled ? Bundles::count(unit) : unit.num_inputs;
    for (Size first = 0; first < length; first += kAtATime) {
      const Size count = std::min(kAtATime, length - first);
      for (Size index = 0; index < count; ++index) {
        if (is_bundled)
          bundled_[index] = codes_in(bundles_->columns_of(unit, first + index), strip);
        else
          locate(program_->columns[unit.first_input + first + index], strip, last_missing, places_[index]);
      }
      for (Size group = 0; group < unit.num_outputs; group += kLanes) {
        if (!is_bundled) {
          visit(groups + group, first == 0, count,
                [this, group](auto* array, Size index, Size lane) { return (array + group) + places_[index][lane]; });
          continue;
        }
        visit(groups + group, first == 0, count,
              [this, start = bundles_->first(unit, group, first)](auto* array, Size index, Size lane) {
                return (array + start + index * Bundles::kSize) +
                       kPair * reinterpret_cast<const uint8_t*>(&bundled_[index])[lane];
              });
      }
    }
  }

  // In units of a pair of numbers, by which an address can be scaled at no cost.
  static constexpr Size kPair = 2;
  JSPN_INLINE static Bytes codes_in(Span<const Column> columns, const Strip& strip) {
    Bytes codes{};
    for (Size bit = columns.size - 1; bit >= 0; --bit) codes += codes + strip.bits[columns[bit].variable];
    for (Size step = kPair; step < kLanes; step *= 2) codes += codes;
    return codes;
  }

  // Codes below `last_missing` read the zeros, whose counts are dropped.
  JSPN_INLINE void locate(const Column& column, const Strip& strip, int32_t last_missing,
                          std::array<uint32_t, kRows>& places) const {
    const auto panel = static_cast<uint32_t>(panels_->first(column)), height = static_cast<uint32_t>(column.height);
    const auto missing = static_cast<uint32_t>(Panels::kFirstMember + column.first_member);
    for (Size first = 0; first < kRows; first += kLanes) {
      Whole codes;
      std::memcpy(&codes, &strip.codes[column.variable][first], sizeof codes);
      Places own = panel + reinterpret_cast<Places>(codes) * height;
      if (strip.has_unobserved) own = codes >= 0 ? own : reinterpret_cast<Places>(codes >= last_missing) & missing;
      std::memcpy(&places[first], &own, sizeof own);
    }
  }

  using Places = uint32_t __attribute__((vector_size(sizeof(Whole))));

  const Program* program_;
  const Panels* panels_;
  const Bundles* bundles_;
  std::array<std::array<uint32_t, kRows>, kAtATime> places_;
  std::array<Bytes, kAtATime> bundled_;
};

}  // namespace jspn::JSPN_VARIANT
