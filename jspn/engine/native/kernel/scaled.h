// Probabilities as mantissa · 2^exponent. They keep their digits however small they are, and sums and products of
// them need no exponential or logarithm. The exponent is a whole number in a float, and −∞ for a probability of 0.
#pragma once

#include <cmath>

#include "vectors.h"

namespace jspn::JSPN_VARIANT {

constexpr int kMantissaBits = std::numeric_limits<Real>::digits - 1;
constexpr int kBias = std::numeric_limits<Real>::max_exponent - 1;
constexpr Real kWhole = Integer{1} << kMantissaBits;  // from here on, the last bit of a float counts 1
constexpr Real kLeast = std::numeric_limits<Real>::min();
constexpr double kLog2 = 0.693147180559945309417;

struct Scaled {
  Line mantissa, exponent;

  JSPN_INLINE static Scaled of(Real mantissa, Real exponent) { return {Line::of(mantissa), Line::of(exponent)}; }
};

JSPN_INLINE Scaled operator*(const Scaled& left, const Scaled& right) {
  return {left.mantissa * right.mantissa, left.exponent + right.exponent};
}

// Of a whole number up to kBias. It is 0 for one that is too small, or NaN as −∞ less −∞ is.
JSPN_INLINE Vector power_of_two(Vector exponent) {
  return with_bits(bits_of(max(exponent, all(-kBias)) + (kWhole + kBias)) << kMantissaBits);
}

// The plain number, in units of 2^top.
JSPN_INLINE Line relative_to(const Line& top, const Scaled& value) {
  return value.mantissa * each([](Vector exponent) { return power_of_two(exponent); }, value.exponent - top);
}

// With the mantissa from 1 to 2. If it is 0, the exponent must be −∞ already.
JSPN_INLINE Scaled normalized(const Scaled& value) {
  const auto fraction = [](Vector mantissa) {
    return with_bits((bits_of(mantissa) & ((Integer{1} << kMantissaBits) - 1)) | bits_of(all(1)));
  };
  const auto power = [](Vector mantissa) {
    return with_bits((bits_of(mantissa) >> kMantissaBits) | bits_of(all(kWhole))) - (kWhole + kBias);
  };
  return {each(fraction, value.mantissa), value.exponent + each(power, value.mantissa)};
}

// The whole number nearest to x / log 2.
JSPN_INLINE Vector exponent_of(Vector x) { return (x * Real{1 / kLog2} + Real{1.5} * kWhole) - Real{1.5} * kWhole; }

// exp(x) / 2^exponent_of(x), by Taylor's series. It is finite for any x.
JSPN_INLINE Vector mantissa_of(Vector x, Vector exponent) {
  constexpr bool kIsSingle = JSPN_BITS == 32;
  constexpr Real kHigh = kIsSingle ? 0.693359375 : 6.93147180369123816490e-1;  // with few bits, to multiply exactly
  constexpr Real kLow = kIsSingle ? -2.12194440e-4 : 1.90821492927058770002e-10;
  constexpr int kDegree = kIsSingle ? 7 : 13;
  constexpr auto kCoefficients = [] {
    std::array<double, kDegree + 1> coefficients{1};
    for (int power = 1; power <= kDegree; ++power) coefficients[power] = coefficients[power - 1] / power;
    return coefficients;
  }();
  const Vector rest = min(max((x - exponent * kHigh) - exponent * kLow, all(-1)), all(1));
  Vector series = all(static_cast<Real>(kCoefficients[kDegree]));
  for (int power = kDegree - 1; power >= 0; --power) series = series * rest + static_cast<Real>(kCoefficients[power]);
  return series;
}

JSPN_INLINE Scaled from_log(const Line& log_value) {
  const Line exponent = each([](Vector x) { return exponent_of(x); }, log_value);
  return {each([](Vector x, Vector own) { return mantissa_of(x, own); }, log_value, exponent), exponent};
}

// exp(x) / 2^top, which must not be large.
JSPN_INLINE Vector exp_over(Vector x, Vector top) {
  const Vector exponent = exponent_of(x);
  return mantissa_of(x, exponent) * power_of_two(exponent - top);
}

// Of a number from 1 on. Its mantissa is taken to within √2 of 1, where log m = 2 artanh((m − 1) / (m + 1)).
JSPN_INLINE Vector log_of(Vector x) {
  const Bits power = (bits_of(x) - bits_of(all(M_SQRT1_2))) >> kMantissaBits;
  const Vector mantissa = with_bits(bits_of(x) - (power << kMantissaBits)), ratio = (mantissa - 1) / (mantissa + 1);
  Vector series{};
  for (int degree = JSPN_BITS == 32 ? 9 : 21; degree > 0; degree -= 2)
    series = series * ratio * ratio + Real{2} / static_cast<Real>(degree);
  return (with_bits(power | bits_of(all(kWhole))) - kWhole) * Real{kLog2} + ratio * series;
}

JSPN_INLINE double log_of(const Scaled& value, int row) {
  return std::log(double{value.mantissa[row]}) + kLog2 * value.exponent[row];
}

}  // namespace jspn::JSPN_VARIANT
