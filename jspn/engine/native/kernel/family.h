// The exchange with JAX, which evaluates the other families and the soft cells. It passes in a factor for each of the
// last input slots, as the scale and the rest of its logarithm, and gets the flows of some of the last back.
#pragma once

#include "tiles.h"

namespace jspn::JSPN_VARIANT {

class Exchange {
 public:
  explicit Exchange(const Call& call) : call_(&call) {}

  void prepare(Size instance) {
    scale_ = call_->passed_scale.of<const Real>(instance);
    rest_ = call_->passed_rest.of<const Real>(instance);
    flows_ = call_->slot_flows.of<Real>(instance);
    std::fill(flows_.begin(), flows_.end(), 0);
  }

  void multiply_in(const Unit& unit, Strip& strip) const {
    if (unit.kind == kFamily)
      for (const Output& group : call_->program.outputs_of(unit)) strip.values[group.location] = Scaled::of(1, 0);
    if (rest_.empty()) return;
    for (const Output& group : call_->program.outputs_of(unit))
      if (const Size first = first_of(group, rest_.size); first >= 0)
        strip.values[group.location] = normalized(strip.values[group.location] * factor(first, strip));
  }

  // It also frees the locations of the unit.
  void hand_back(const Unit& unit, Strip& strip) const {
    for (const Output& group : call_->program.outputs_of(unit)) {
      const Line flow = strip.take_flow(group);
      if (const Size first = first_of(group, flows_.size); first >= 0)
        std::copy_n(flow.data(), strip.count, &flows_[first + strip.row[0]]);
    }
  }

 private:
  // Where a group's rows start in an array of the last slots; negative if it has none. Padding has slot 0.
  Size first_of(const Output& group, Size size) const {
    return group.name ? size - (call_->program.num_input_slots - group.name) * call_->num_rows : -1;
  }

  // From a scale that is not 0, the whole powers of two are taken out in double precision, so that the rest keeps its
  // digits.
  Scaled factor(Size first, Strip& strip) const {
    Line exponent, rest;
    if (strip.count == kRows && strip.row[kRows - 1] == strip.row[0] + kRows - 1) {
      std::memcpy(exponent.data(), &scale_[first + strip.row[0]], sizeof exponent);
      std::memcpy(rest.data(), &rest_[first + strip.row[0]], sizeof rest);
      if (is_zero(exponent) && !in_any_row([](Vector value) { return !(value < kInfinity); }, rest))
        return from_log(rest);
    }
    for (int lane = 0; lane < kRows; ++lane) {
      const double total = double{scale_[first + strip.row[lane]]} + rest_[first + strip.row[lane]];
      exponent[lane] = static_cast<Real>(std::rint(total / kLog2));
      const double remainder = total - kLog2 * exponent[lane];
      rest[lane] = std::abs(remainder) < 1 ? static_cast<Real>(remainder) : 0;
      if (std::isnan(total)) strip.log_factor[lane] = total;
    }
    return from_log(rest) * Scaled{Line::of(1), exponent};
  }

  const Call* call_;
  Span<const Real> scale_, rest_;
  Span<Real> flows_;
};

}  // namespace jspn::JSPN_VARIANT
