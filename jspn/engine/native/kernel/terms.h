// What sparse sums and dense blocks share: the weights that are factors of terms, and where to maximise.
#pragma once

#include "tiles.h"

namespace jspn::JSPN_VARIANT {

class Terms {
 public:
  explicit Terms(const Call& call)
      : call_(&call), mantissas_(rounded_up(call.program.num_terms(), kLanes)), exponents_(mantissas_.size) {}

  void prepare(Size instance) {
    const auto log_weights = call_->log_weights.of<const Real>(instance);
    is_maximized_ = call_->maximized_sums.of<const uint8_t>(instance);
    mantissas_.clear();
    for (const TermWeight& weight : call_->program.term_weights)
      mantissas_[weight.term] += log_weights[weight.position];
    for (Size term = 0; term < mantissas_.size; term += kLanes) {
      const Vector log_weight = load(&mantissas_[term]), exponent = exponent_of(log_weight);
      store(&mantissas_[term], mantissa_of(log_weight, exponent));
      store(&exponents_[term], exponent);
    }
  }

  JSPN_INLINE Scaled value(const Strip& strip, Size term) const {
    return strip.term(term, Scaled::of(mantissas_[term], exponents_[term]));
  }

  bool is_maximized(const Output& sum) const {
    return !is_maximized_.empty() && is_maximized_[is_maximized_.size == 1 ? 0 : sum.name];
  }

  // Not 0 in the rows where a sum takes its largest term.
  Line where_maximized(const Strip& strip, const Output& sum) const {
    return is_maximized(sum) ? strip.where_counted(sum, Line::of(1)) : zeros();
  }

  Size num_counts() const { return mantissas_.size; }

  // The count of a weight is the flow of its term.
  void add_to_weights(const Real* counts, Span<Real> of_weights) const {
    for (const TermWeight& weight : call_->program.term_weights) of_weights[weight.position] += counts[weight.term];
  }

 private:
  const Call* call_;
  Buffer<Real> mantissas_, exponents_;
  Span<const uint8_t> is_maximized_;
};

}  // namespace jspn::JSPN_VARIANT
