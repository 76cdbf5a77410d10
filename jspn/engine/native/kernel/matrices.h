// Small matrix products, with the sums of a block held in registers.
#pragma once

#include <algorithm>

#include "vectors.h"

namespace jspn::JSPN_VARIANT {

// Entry (row, column) is at data[row · row_step + column · column_step].
struct MatrixView {
  const Real* data;
  Size row_step, column_step;

  MatrixView transposed() const { return {data, column_step, row_step}; }
};

// For rows of so many numbers. Those at a large power of two would all compete for the same places in the cache.
inline Size stride_for(Size count) { return rounded_up(count, kLanes) + (count % 128 ? 0 : 16); }

enum class Reduction : uint8_t { kSum, kMax, kAddToResult };

// Memory that will be needed next. A product fetches a little of it at each step, which costs nothing.
struct Upcoming {
  const char *next = nullptr, *end = nullptr;

  Upcoming() = default;
  Upcoming(const Line* lines, Size count)
      : next(reinterpret_cast<const char*>(lines)), end(reinterpret_cast<const char*>(lines + count)) {}
};

// (height, depth) times (depth, width), in whole vectors. The stride is that of the rows of `right` and `result`.
struct Product {
  MatrixView left;
  Size height, depth;
  const Real* right;
  Real* result;
  Upcoming upcoming = {};
  Size width = kRows, stride = kRows;
};

template <Reduction kReduction, int kHeight, int kWidth>
JSPN_INLINE void multiply_block(Product& product, Size first_row, Size first_column) {
  constexpr Size kFetched = 32;  // bytes in a step
  const Size row_step = product.left.row_step, column_step = product.left.column_step, stride = product.stride;
  const Real *left = product.left.data + first_row * row_step, *right = product.right + first_column;
  const Real* const end = right + product.depth * stride;
  const bool has_upcoming = product.upcoming.next < product.upcoming.end;
  const char* fetched = has_upcoming ? product.upcoming.next : reinterpret_cast<const char*>(right);
  product.upcoming.next += std::min(product.depth * kFetched, product.upcoming.end - product.upcoming.next);

  Vector totals[kHeight][kWidth] = {};  // NOLINT(*-avoid-c-arrays)
  for (; right != end; right += stride, left += column_step, fetched += kFetched) {
    __builtin_prefetch(fetched, 0, 2);
#pragma GCC unroll 8
    for (Size row = 0; row < kHeight; ++row) {
      const Vector factor = all(left[row * row_step]);
#pragma GCC unroll 2
      for (Size part = 0; part < kWidth; ++part) {
        const Vector term = factor * load(right + part * kLanes);
        totals[row][part] = kReduction == Reduction::kMax ? max(totals[row][part], term) : totals[row][part] + term;
      }
    }
  }
  Real* result = product.result + first_row * stride + first_column;
#pragma GCC unroll 8
  for (Size row = 0; row < kHeight; ++row, result += stride) {
#pragma GCC unroll 2
    for (Size part = 0; part < kWidth; ++part)
      store(result + part * kLanes, kReduction == Reduction::kAddToResult
                                        ? load(result + part * kLanes) + totals[row][part]
                                        : totals[row][part]);
  }
}

template <Reduction kReduction, int kHeight>
JSPN_INLINE Size multiply_rows(Product& product, Size first_row) {
  constexpr Size kPair = Size{2} * kLanes;
  Size column = 0;
  for (; column + kPair <= product.width; column += kPair)
    multiply_block<kReduction, kHeight, 2>(product, first_row, column);
  if (column < product.width) multiply_block<kReduction, kHeight, 1>(product, first_row, column);
  return kHeight;
}

template <Reduction kReduction>
__attribute__((noinline)) void multiply(Product product) {
  for (Size row = 0; row < product.height;) {
    const Size remaining = product.height - row;
    if (remaining >= 6 && remaining != 8)
      row += multiply_rows<kReduction, 6>(product, row);
    else if (remaining >= 4)
      row += multiply_rows<kReduction, 4>(product, row);
    else
      row += multiply_rows<kReduction, 1>(product, row);
  }
}

// From lines to (kRows, count), filled up with zeros to whole vectors.
inline void transpose_lines(const Line* lines, Size count, Real* result, Size stride) {
  for (Size first = 0; first < count; first += kLanes) {
    for (Size part = 0; part < kVectors; ++part) {
      Square square;
      for (int lane = 0; lane < kLanes; ++lane)
        square[lane] = first + lane < count ? lines[first + lane].parts[part] : Vector{};
      transpose(square);
      for (int lane = 0; lane < kLanes; ++lane) store(result + (part * kLanes + lane) * stride + first, square[lane]);
    }
  }
}

}  // namespace jspn::JSPN_VARIANT
