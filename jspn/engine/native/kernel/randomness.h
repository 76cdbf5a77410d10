// Draws for many rows at once, from the variates of engine/randomness.py.
#pragma once

#include <algorithm>
#include <vector>

#include "scaled.h"

namespace jspn::JSPN_VARIANT {

// A hash of a row's seed and a place.
JSPN_INLINE Real uniform(const uint32_t* seed, uint32_t place) {
  const auto mixed = [](uint32_t bits) {
    bits = (bits ^ (bits >> 16)) * 0x7FEB352DU;
    bits = (bits ^ (bits >> 15)) * 0x846CA68BU;
    return bits ^ (bits >> 16);
  };
  constexpr int kDigits = std::min(kMantissaBits, 32);
  const uint32_t bits = mixed(mixed(place ^ seed[0]) + seed[1]) >> (32 - kDigits);
  return (static_cast<Real>(static_cast<std::make_signed_t<Integer>>(bits)) + Real{0.5}) /
         static_cast<Real>(uint64_t{1} << kDigits);
}

// For each variate, the first of some rising totals that is above that share of the last. They lie `step` apart.
// The searches go level by level, so that none waits for its own last comparison.
inline void first_above(const Real* totals, Size count, Size step, Span<const Real> variates, int32_t* found) {
  const Real whole = totals[(count - 1) * step];
  std::fill_n(found, variates.size, 0);
  for (; count > 1; count -= count / 2) {
    const auto half = static_cast<int32_t>(count / 2);
    for (Size index = 0; index < variates.size; ++index)
      found[index] += half & -static_cast<int32_t>(totals[(found[index] + half - 1) * step] <= variates[index] * whole);
  }
}

}  // namespace jspn::JSPN_VARIANT
