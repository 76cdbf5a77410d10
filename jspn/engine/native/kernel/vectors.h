// Portable vectors. A Line has one number for each row of a strip, which is a few vectors wide.
#pragma once

#include <array>
#include <cstdint>
#include <cstring>
#include <limits>
#include <type_traits>
#include <utility>

#include "call.h"

#define JSPN_INLINE inline __attribute__((always_inline))

namespace jspn::JSPN_VARIANT {

using Real = std::conditional_t<JSPN_BITS == 32, float, double>;
using Integer = std::conditional_t<JSPN_BITS == 32, uint32_t, uint64_t>;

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

JSPN_INLINE Vector all(Real value) { return value - Vector{}; }
JSPN_INLINE Bits bits_of(Vector vector) { return reinterpret_cast<Bits>(vector); }
JSPN_INLINE Vector with_bits(Bits bits) { return reinterpret_cast<Vector>(bits); }

JSPN_INLINE Vector load(const Real* from) {
  Vector vector;
  std::memcpy(&vector, from, sizeof vector);
  return vector;
}

JSPN_INLINE void store(Real* to, Vector vector) { std::memcpy(to, &vector, sizeof vector); }

// Both give their second argument if the first is NaN. So do x86's instructions, which GCC would not find by itself.
#if defined(__AVX2__) && JSPN_BITS == 32
JSPN_INLINE Vector max(Vector first, Vector second) { return __builtin_ia32_maxps256(first, second); }
JSPN_INLINE Vector min(Vector first, Vector second) { return __builtin_ia32_minps256(first, second); }
#else
JSPN_INLINE Vector max(Vector first, Vector second) { return first > second ? first : second; }
JSPN_INLINE Vector min(Vector first, Vector second) { return first < second ? first : second; }
#endif

// Picks lanes by their numbers, where those of the second vector follow those of the first.
// GCC before version 12 has only its own builtin for this, which clang lacks.
template <std::size_t... kLane>
JSPN_INLINE Vector shuffled(Vector first, Vector second) {
#ifdef __clang__
  return __builtin_shufflevector(first, second, kLane...);
#else
  return __builtin_shuffle(first, second, Bits{kLane...});
#endif
}

// Exchanges the lanes that differ in one bit of their numbers.
template <int kBit, std::size_t... kLane>
Vector exchanged(Vector vector, std::index_sequence<kLane...> /*lanes*/) {
  return shuffled<(kLane ^ kBit)...>(vector, vector);
}

// Combines all lanes, and gives the result in each.
template <int kBit = kLanes / 2, class Combine>
Vector in_all_lanes(Vector vector, Combine combine) {
  vector = combine(vector, exchanged<kBit>(vector, std::make_index_sequence<kLanes>()));
  if constexpr (kBit > 1) return in_all_lanes<kBit / 2>(vector, combine);
  return vector;
}

// Kahan's method.
JSPN_INLINE void add_compensated(Vector& total, Vector& error, Vector added) {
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
  return shuffled<(kLane / kStep % 2 * kLanes + kLane / kRun * kRun + kHalf * kRun / 2 +
                   kLane % kRun / (std::size_t{2} * kStep) * kStep + kLane % kStep)...>(first, second);
}

template <int kRun, int kStep, int kDistance>
JSPN_INLINE void interleave(Square& square) {
  constexpr auto kEachLane = std::make_index_sequence<kLanes>();
#pragma GCC unroll 8
  for (int row = 0; row < kLanes; ++row) {
    if (row & kDistance) continue;
    const Vector first = square[row], second = square[row + kDistance];
    square[row] = interleaved<kRun, kStep, 0>(first, second, kEachLane);
    square[row + kDistance] = interleaved<kRun, kStep, 1>(first, second, kEachLane);
  }
}

// Within 16 bytes first, where processors shuffle fastest, and then across.
JSPN_INLINE void transpose(Square& square) {
  constexpr int kNear = 16 / sizeof(Real);
  if constexpr (kNear == 4) interleave<kNear, 1, 2>(square);
  interleave<kNear, 1, 1>(square);
  if constexpr (kLanes > kNear) interleave<kLanes, kNear, kNear>(square);
}

// Calls visit(0), visit(1), … with no loop, so that the compiler can keep the vectors of a line in registers.
template <class Visit, int... kPart>
JSPN_INLINE void for_parts(Visit visit, std::integer_sequence<int, kPart...> /*parts*/) {
  (visit(std::integral_constant<int, kPart>()), ...);
}

template <class Visit>
JSPN_INLINE void for_parts(Visit visit) {
  for_parts(visit, std::make_integer_sequence<int, kVectors>());
}

// For the same reason it is copied vector by vector, and not as bytes.
struct Line {              // NOLINT(cppcoreguidelines-special-member-functions)
  Vector parts[kVectors];  // NOLINT(*-avoid-c-arrays)

  Line() = default;
  JSPN_INLINE Line(const Line& other) { *this = other; }
  JSPN_INLINE Line& operator=(const Line& other) {  // NOLINT(bugprone-unhandled-self-assignment)
    for_parts([&](auto part) { parts[part] = other.parts[part]; });
    return *this;
  }

  JSPN_INLINE static Line of(Real value) {
    Line line;
    for_parts([&](auto part) { line.parts[part] = all(value); });
    return line;
  }

  Real* data() { return reinterpret_cast<Real*>(parts); }
  const Real* data() const { return reinterpret_cast<const Real*>(parts); }
  Real& operator[](Size row) { return data()[row]; }
  Real operator[](Size row) const { return data()[row]; }
};

JSPN_INLINE Line zeros() { return Line::of(0); }

// Applies a function of vectors to lines.
template <class Function, class... Lines>
JSPN_INLINE Line each(Function function, const Lines&... lines) {
  Line result;
  for_parts([&](auto part) { result.parts[part] = function(lines.parts[part]...); });
  return result;
}

// Whether a comparison of vectors holds in any row.
template <class Test, class... Lines>
JSPN_INLINE bool in_any_row(Test test, const Lines&... lines) {
  decltype(test(lines.parts[0]...)) holds{};
  for_parts([&](auto part) { holds |= test(lines.parts[part]...); });
  return any(holds);
}

JSPN_INLINE bool is_zero(const Line& line) {
  return !in_any_row([](Vector vector) { return bits_of(vector); }, line);
}

JSPN_INLINE Real sum(const Line& line) {
  Vector total = line.parts[0];
  for_parts([&](auto part) { total = part ? total + line.parts[part] : total; });
  return in_all_lanes(total, std::plus())[0];
}

JSPN_INLINE Line operator+(const Line& left, const Line& right) { return each(std::plus(), left, right); }
JSPN_INLINE Line operator-(const Line& left, const Line& right) { return each(std::minus(), left, right); }
JSPN_INLINE Line operator*(const Line& left, const Line& right) { return each(std::multiplies(), left, right); }
JSPN_INLINE Line operator/(const Line& left, const Line& right) { return each(std::divides(), left, right); }
JSPN_INLINE Line& operator+=(Line& left, const Line& right) { return left = left + right; }
JSPN_INLINE Line& operator*=(Line& left, const Line& right) { return left = left * right; }

JSPN_INLINE Line max(const Line& left, const Line& right) {
  return each([](Vector first, Vector second) { return max(first, second); }, left, right);
}

JSPN_INLINE Line min(const Line& left, const Line& right) {
  return each([](Vector first, Vector second) { return min(first, second); }, left, right);
}

JSPN_INLINE Line where(const Line& is_chosen, const Line& chosen, const Line& otherwise) {
  return each([](Vector flag, Vector yes, Vector no) { return flag != 0 ? yes : no; }, is_chosen, chosen, otherwise);
}

inline Size rounded_up(Size count, Size step) { return (count + step - 1) / step * step; }

}  // namespace jspn::JSPN_VARIANT
