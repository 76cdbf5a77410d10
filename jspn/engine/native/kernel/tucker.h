// The children of a dense block. They are its terms, or in a Tucker block all products of a left and a right term.
#pragma once

#include <algorithm>

#include "vectors.h"

namespace jspn::JSPN_VARIANT::tucker {

// Child l · R + r is `combine(left l, right r)`. Where there are such products, they are put in `room`.
template <class Combine>
const Line* children(const Unit& unit, const Line* terms, Line* room, Combine combine) {
  if (!unit.num_left) return terms;
  Line* child = room;
  for (int left = 0; left < unit.num_left; ++left)
    for (int right = unit.num_left; right < unit.num_inputs; ++right) *child++ = combine(terms[left], terms[right]);
  return room;
}

// The transpose of `children`. It calls visit(term, flow) with the flows of the children that each term is a part of.
template <class FlowOf, class Visit>
JSPN_INLINE void for_term_flows(const Unit& unit, FlowOf flow_of, Line* room, Visit visit) {
  if (unit.num_left) std::fill_n(room, unit.num_inputs, zeros());
  for (int left = 0, child = 0; left < unit.num_left; ++left) {
    Line total = zeros();
    for (int right = unit.num_left; right < unit.num_inputs; ++right) {
      const Line flow = flow_of(child++);
      total += flow;
      room[right] += flow;
    }
    room[left] = total;
  }
  for (int term = 0; term < unit.num_inputs; ++term) visit(term, unit.num_left ? room[term] : flow_of(term));
}

// Calls `visit` with the one or two terms of a child.
template <class Visit>
void for_terms_of(const Unit& unit, int child, Visit visit) {
  if (!unit.num_left) return visit(child);
  const int num_right = unit.num_inputs - unit.num_left;
  visit(child / num_right);
  visit(unit.num_left + child % num_right);
}

}  // namespace jspn::JSPN_VARIANT::tucker
