// Sums that each have terms of their own. They save each term's responsibility for its sum.
#pragma once

#include "terms.h"

namespace jspn::JSPN_VARIANT::sparse {

inline Size num_saved(const Unit& unit) { return unit.num_inputs > 1 ? unit.num_inputs : 0; }

// `exponents` has room for a line for each term.
inline void forward(const Terms& terms, const Unit& unit, const Output& sum, Strip& strip, Line* saved,
                    Line* exponents) {
  if (unit.num_inputs == 1) {
    strip.values[sum.location] = normalized(terms.value(strip, unit.first_input));
    return;
  }
  Line top = Line::of(-kInfinity), total = zeros();
  for (int term = 0; term < unit.num_inputs; ++term) {
    const Scaled value = terms.value(strip, unit.first_input + term);
    saved[term] = value.mantissa;
    exponents[term] = value.exponent;
    top = max(value.exponent, top);
  }
  for (int term = 0; term < unit.num_inputs; ++term)
    total += saved[term] = relative_to(top, {saved[term], exponents[term]});
  const Line inverse = Line::of(1) / max(total, Line::of(kLeast));
  if (terms.is_maximized(sum)) {
    Line largest = zeros();
    for (int term = 0; term < unit.num_inputs; ++term) largest = max(saved[term], largest);
    total = where(terms.where_maximized(strip, sum), largest, total);
  }
  strip.values[sum.location] = normalized({total, top});
  for (int term = 0; term < unit.num_inputs; ++term) saved[term] *= inverse;
}

// Divides the sum's flow among its terms. `counts` has one for each term of the program.
inline void backward(const Unit& unit, const Output& sum, Strip& strip, const Line* saved, Real* counts) {
  if (is_zero(strip.flows[sum.location])) return;
  const Line flow = strip.where_counted(sum, strip.take_flow(sum));
  for (int term = 0; term < unit.num_inputs; ++term) {
    const Line own = unit.num_inputs > 1 ? flow * saved[term] : flow;
    counts[unit.first_input + term] += JSPN_VARIANT::sum(own);
    strip.pass_down(unit.first_input + term, own);
  }
}

// The terms of one row, in proportion.
inline void scores(const Unit& unit, const Line* saved, int lane, Real* result) {
  for (int term = 0; term < unit.num_inputs; ++term) result[term] = unit.num_inputs > 1 ? saved[term][lane] : 1;
}

}  // namespace jspn::JSPN_VARIANT::sparse
