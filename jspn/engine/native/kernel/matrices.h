// Small matrix products, with the sums of a block held in registers.
#pragma once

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

template <Reduction kReduction, int kHeight, int kWidth>
void multiply_block(MatrixView left, Size depth, const Real* right, Real* result, Size stride) {
  std::array<std::array<Vector, kWidth>, kHeight> totals{};
  for (Size step = 0; step < depth; ++step, right += stride, left.data += left.column_step) {
    for (Size row = 0; row < kHeight; ++row) {
      const Vector factor = all(left.data[row * left.row_step]);
      for (Size part = 0; part < kWidth; ++part) {
        const Vector product = factor * load(right + part * kLanes);
        totals[row][part] = kReduction == Reduction::kMax ? max(totals[row][part], product) : totals[row][part] + product;
      }
    }
  }
  for (Size row = 0; row < kHeight; ++row) {
    for (Size part = 0; part < kWidth; ++part) {
      Real* place = result + row * stride + part * kLanes;
      store(place, kReduction == Reduction::kAddToResult ? load(place) + totals[row][part] : totals[row][part]);
    }
  }
}

template <Reduction kReduction, int kHeight>
void multiply_rows(MatrixView left, Size depth, const Real* right, Real* result, Size width, Size stride) {
  constexpr Size kPair = Size{2} * kLanes;
  Size column = 0;
  for (; column + kPair <= width; column += kPair)
    multiply_block<kReduction, kHeight, 2>(left, depth, right + column, result + column, stride);
  if (column < width) multiply_block<kReduction, kHeight, 1>(left, depth, right + column, result + column, stride);
}

// (height, depth) times (depth, width), in whole vectors. The stride is that of the rows of `right` and `result`.
template <Reduction kReduction>
__attribute__((noinline)) void multiply(MatrixView left, Size height, Size depth, const Real* right, Real* result,
                                        Size width = kRows, Size stride = kRows) {
  for (Size row = 0, taken = 0; row < height; row += taken, left.data += taken * left.row_step) {
    const Size remaining = height - row;
    taken = remaining >= 6 && remaining != 8 ? 6 : remaining >= 4 ? 4 : 1;
    if (taken == 6) multiply_rows<kReduction, 6>(left, depth, right, result + row * stride, width, stride);
    if (taken == 4) multiply_rows<kReduction, 4>(left, depth, right, result + row * stride, width, stride);
    if (taken == 1) multiply_rows<kReduction, 1>(left, depth, right, result + row * stride, width, stride);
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
