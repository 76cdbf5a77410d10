// Portable vectors. A Line has one number for each row of a strip, which is a few vectors wide.
#pragma once

#include <array>
#include <cstdint>
#include <cstring>
#include <limits>
#include <type_traits>
#include <utility>

#include "call.h"

namespace jspn::JSPN_VARIANT {

using Real = JSPN_REAL;
using Integer = std::conditional_t<sizeof(Real) == 4, uint32_t, uint64_t>;

#ifdef __AVX2__
constexpr int kVectorBytes = 32;
#else
constexpr int kVectorBytes = 16;
#endif
constexpr int kLanes = kVectorBytes / sizeof(Real), kVectors = JSPN_VECTORS, kRows = kLanes * kVectors;
constexpr Real kInfinity = std::numeric_limits<Real>::infinity();

using Vector = Real __attribute__((vector_size(kVectorBytes)));
using Bits = Integer __attribute__((vector_size(kVectorBytes)));
using Square = std::array<Vector, kLanes>;

inline Vector all(Real value) { return value - Vector{}; }
inline Bits bits_of(Vector vector) { return reinterpret_cast<Bits>(vector); }
inline Vector with_bits(Bits bits) { return reinterpret_cast<Vector>(bits); }

inline Vector load(const Real* from) {
  Vector vector;
  std::memcpy(&vector, from, sizeof vector);
  return vector;
}

inline void store(Real* to, Vector vector) { std::memcpy(to, &vector, sizeof vector); }

// Both give their second argument if the first is NaN.
inline Vector max(Vector first, Vector second) { return first > second ? first : second; }
inline Vector min(Vector first, Vector second) { return first < second ? first : second; }

// Exchanges the lanes that differ in one bit of their numbers.
template <int kBit, std::size_t... kLane>
Vector exchanged(Vector vector, std::index_sequence<kLane...> /*lanes*/) {
  return __builtin_shufflevector(vector, vector, (kLane ^ kBit)...);
}

// Combines all lanes, and gives the result in each.
template <int kBit = kLanes / 2, class Combine>
Vector in_all_lanes(Vector vector, Combine combine) {
  vector = combine(vector, exchanged<kBit>(vector, std::make_index_sequence<kLanes>()));
  if constexpr (kBit > 1) return in_all_lanes<kBit / 2>(vector, combine);
  return vector;
}

// Kahan's method.
inline void add_compensated(Vector& total, Vector& error, Vector added) {
  const Vector part = added - error, before = std::exchange(total, total + part);
  error = (total - before) - part;
}

// Whether any bit is set, as in a comparison that holds in some lane.
template <class Mask>
bool any(Mask mask) {
#ifdef __AVX2__
  using Words = long long __attribute__((vector_size(kVectorBytes)));
  return !__builtin_ia32_ptestz256(reinterpret_cast<Words>(mask), reinterpret_cast<Words>(mask));
#else
  using Words = uint64_t __attribute__((vector_size(kVectorBytes)));
  return reinterpret_cast<Words>(mask)[0] | reinterpret_cast<Words>(mask)[1];
#endif
}

// Interleaves the lower or the upper halves of two vectors, within each run of kRun lanes and kStep lanes at a time.
template <int kRun, int kStep, int kHalf, std::size_t... kLane>
Vector interleaved(Vector first, Vector second, std::index_sequence<kLane...> /*lanes*/) {
  return __builtin_shufflevector(first, second,
                                 (kLane / kStep % 2 * kLanes + kLane / kRun * kRun + kHalf * kRun / 2 +
                                  kLane % kRun / (2 * kStep) * kStep + kLane % kStep)...);
}

template <int kRun, int kStep, int kDistance>
void interleave(Square& square) {
  constexpr auto kEachLane = std::make_index_sequence<kLanes>();
  for (int row = 0; row < kLanes; ++row) {
    if (row & kDistance) continue;
    const Vector first = square[row], second = square[row + kDistance];
    square[row] = interleaved<kRun, kStep, 0>(first, second, kEachLane);
    square[row + kDistance] = interleaved<kRun, kStep, 1>(first, second, kEachLane);
  }
}

// Within 16 bytes first, where processors shuffle fastest, and then across.
inline void transpose(Square& square) {
  constexpr int kNear = 16 / sizeof(Real);
  if constexpr (kNear == 4) interleave<kNear, 1, 2>(square);
  interleave<kNear, 1, 1>(square);
  if constexpr (kLanes > kNear) interleave<kLanes, kNear, kNear>(square);
}

struct Line {
  std::array<Vector, kVectors> parts;

  static Line of(Real value) {
    Line line;
    line.parts.fill(all(value));
    return line;
  }

  Real* data() { return reinterpret_cast<Real*>(parts.data()); }
  const Real* data() const { return reinterpret_cast<const Real*>(parts.data()); }
  Real& operator[](Size row) { return data()[row]; }
  Real operator[](Size row) const { return data()[row]; }
};

// Applies a function of vectors to lines.
template <class Function, class... Lines>
Line each(Function function, const Lines&... lines) {
  Line result;
  for (int part = 0; part < kVectors; ++part) result.parts[part] = function(lines.parts[part]...);
  return result;
}

// Whether a comparison of vectors holds in any row.
template <class Test, class... Lines>
bool in_any_row(Test test, const Lines&... lines) {
  auto holds = test(lines.parts[0]...);
  for (int part = 1; part < kVectors; ++part) holds |= test(lines.parts[part]...);
  return any(holds);
}

inline bool is_zero(const Line& line) {
  return !in_any_row([](Vector vector) { return bits_of(vector); }, line);
}

inline Real sum(const Line& line) {
  Vector total = line.parts[0];
  for (int part = 1; part < kVectors; ++part) total += line.parts[part];
  return in_all_lanes(total, std::plus())[0];
}

inline Line operator+(const Line& left, const Line& right) { return each(std::plus(), left, right); }
inline Line operator-(const Line& left, const Line& right) { return each(std::minus(), left, right); }
inline Line operator*(const Line& left, const Line& right) { return each(std::multiplies(), left, right); }
inline Line operator/(const Line& left, const Line& right) { return each(std::divides(), left, right); }
inline Line& operator+=(Line& left, const Line& right) { return left = left + right; }
inline Line& operator*=(Line& left, const Line& right) { return left = left * right; }

inline Line max(const Line& left, const Line& right) {
  return each([](Vector first, Vector second) { return max(first, second); }, left, right);
}

inline Line min(const Line& left, const Line& right) {
  return each([](Vector first, Vector second) { return min(first, second); }, left, right);
}

inline Line where(const Line& is_chosen, const Line& chosen, const Line& otherwise) {
  return each([](Vector flag, Vector yes, Vector no) { return flag != 0 ? yes : no; }, is_chosen, chosen, otherwise);
}

inline Size rounded_up(Size count, Size step) { return (count + step - 1) / step * step; }

}  // namespace jspn::JSPN_VARIANT
