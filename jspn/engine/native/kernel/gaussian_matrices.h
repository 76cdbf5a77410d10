// Tall blocks of Gaussians as matrix products in 1, u and u², where u is a cell, standardised by its column's leaves.
// The terms would cancel for a leaf that is narrow and far from the others, or at a far cell. Those go leaf by leaf.
#pragma once

#include "matrices.h"
#include "normals.h"

namespace jspn::JSPN_VARIANT {

constexpr Size kGaussiansAtATime = 64;  // columns

class GaussianMatrices {
 public:
  // The work space of one thread.
  struct Room {
    explicit Room(const Call& call)
        : powers(call.means.size ? 3 * kGaussiansAtATime : 0),
          of_groups(kMaxHeight),
          transposed((powers.size + kLanes) * kRows) {}

    Buffer<Line> powers, of_groups;
    Buffer<Real> transposed;
  };

  GaussianMatrices(const Call& call, const Normals& normals)
      : program_(&call.program),
        normals_(&normals),
        standards_(normals.units.empty() ? 0 : program_->columns.size),
        first_(standards_.size) {
    std::fill(first_.begin(), first_.end(), -1);
    if (call.num_rows < kRows || call.of_leaves.size) return;
    for (const Unit* unit : normals.units) {
      for (Size first = 0; first + kLeastColumns <= unit->num_inputs && unit->num_outputs > kHeightStep;
           first += kGaussiansAtATime) {
        const auto columns =
            program_->columns.part(unit->first_input + first, std::min(kGaussiansAtATime, unit->num_inputs - first));
        first_[unit->first_input + first] =
            std::exchange(num_counts_, num_counts_ + unit->num_outputs * stride_of(columns));
        runs_.push_back(columns);
      }
    }
    coefficients_ = Buffer<Real>::zeros(num_counts_);
    constants_ = Buffer<Real>(num_counts_ ? normals.size() : 0);
  }

  void prepare() {
    for (const Span<const Column>& columns : runs_) {
      Real* constants = &constants_[columns[0].first_member];
      std::fill_n(constants, columns[0].height, 0);
      for (Size index = 0; index < columns.size; ++index) {
        const Column& column = columns[index];
        Standard& standard = standards_[number_of(column)] = standard_of(column);
        normals_->for_members(column, [&](Size member) {
          const Normal& normal = (*normals_)[member];
          const auto [slope, offset] = in_units(normal, standard);
          standard.is_accurate &= std::abs(offset) <= kMaxDeviations && std::abs(std::log(slope)) <= kMaxLogRatio;
          Real* own = &coefficients_[first_of(columns) + (member - column.first_member) * stride_of(columns) + index];
          own[0] = slope * offset;
          own[columns.size] = -slope * slope / 2;
          constants[member - column.first_member] += own[2 * columns.size] = normal.constant - offset * offset / 2;
        });
      }
    }
  }

  // Puts the log-values of the groups in `room.of_groups`, unless it says that these columns must go leaf by leaf.
  bool forward(Span<const Column> columns, const Strip& strip, Room& room) const {
    const Size count = fill_powers(columns, strip, room);
    if (!count) return false;
    multiply<Reduction::kSum>({{&coefficients_[first_of(columns)], stride_of(columns), 1},
                               columns[0].height,
                               count,
                               room.powers[0].data(),
                               room.of_groups[0].data()});
    for (Size group = 0; group < columns[0].height && !strip.has_unobserved; ++group)
      room.of_groups[group] += Line::of(constants_[columns[0].first_member + group]);
    return true;
  }

  // Likewise, from the flows of the groups there.
  bool backward(Span<const Column> columns, const Strip& strip, Room& room, Real* counts) const {
    const Size count = fill_powers(columns, strip, room);
    if (!count) return false;
    transpose_lines(room.powers.data, count, room.transposed.data, stride_of(columns));
    multiply<Reduction::kAddToResult>({{room.of_groups[0].data(), kRows, 1},
                                       columns[0].height,
                                       kRows,
                                       room.transposed.data,
                                       counts + first_of(columns),
                                       {},
                                       rounded_up(count, kLanes),
                                       stride_of(columns)});
    for (Size group = 0; group < columns[0].height && !strip.has_unobserved; ++group)
      counts[first_of(columns) + group * stride_of(columns) + 3 * columns.size] += sum(room.of_groups[group]);
    return true;
  }

  Size num_counts() const { return num_counts_; }

  // From the sums of 1, u and u² to those of z and z², which are about each leaf's own mean.
  void add_to_moments(const Real* counts, Moments* moments) const {
    for (const Span<const Column>& columns : runs_) {
      for (Size index = 0; index < columns.size; ++index) {
        const Column& column = columns[index];
        normals_->for_members(column, [&](Size member) {
          const Size group = member - column.first_member;
          const Real* own = counts + first_of(columns) + group * stride_of(columns) + index;
          const Real weight = own[2 * columns.size] + own[3 * columns.size - index];
          if (!standards_[number_of(column)].is_accurate) return;
          const auto [slope, offset] = in_units((*normals_)[member], standards_[number_of(column)]);
          moments[member].weight += weight;
          moments[member].z += slope * own[0] - offset * weight;
          moments[member].square += slope * slope * own[columns.size] - offset * (2 * slope * own[0] - offset * weight);
        });
      }
    }
  }

 private:
  static constexpr Size kLeastColumns = 4;
  static constexpr Real kMaxDeviations =
      8;  // from a leaf's mean to the centre; its log-density is then within about 1e-5
  static constexpr Real kMaxLogRatio = 12;  // of a leaf's deviation to its column's
  static constexpr Real kMaxCell = 32;      // in the units of u

  struct Standard {
    Real centre, sharpness;
    bool is_accurate;
  };

  // z = slope · u − offset.
  static std::pair<Real, Real> in_units(const Normal& normal, const Standard& standard) {
    return {normal.sharpness / standard.sharpness, (normal.mean - standard.centre) * normal.sharpness};
  }

  // A row of counts ends with one more, for the weight of the rows that had all their cells.
  static Size stride_of(Span<const Column> columns) { return rounded_up(3 * columns.size + 1, kLanes); }
  Size number_of(const Column& column) const { return &column - program_->columns.data; }
  Size first_of(Span<const Column> columns) const { return first_[number_of(columns[0])]; }

  Standard standard_of(const Column& column) const {
    double count = 0, mean = 0, log_sharpness = 0;
    normals_->for_members(column, [&](Size member) {
      count += 1;
      mean += (*normals_)[member].mean;
      log_sharpness += std::log((*normals_)[member].sharpness);
    });
    return {static_cast<Real>(mean / count), static_cast<Real>(std::exp(log_sharpness / count)), true};
  }

  // u and u² of each column, and where cells may be unobserved, whether they are observed. It returns how many those
  // are.
  Size fill_powers(Span<const Column> columns, const Strip& strip, Room& room) const {
    if (first_of(columns) < 0 || strip.has_wild_cells) return 0;
    Line largest = zeros();
    for (Size index = 0; index < columns.size; ++index) {
      const Standard& standard = standards_[number_of(columns[index])];
      if (!standard.is_accurate) return 0;
      const Line& x = strip.x[columns[index].variable];
      const Line u = where_observed(x, (x - Line::of(standard.centre)) * Line::of(standard.sharpness), zeros());
      room.powers[index] = u;
      largest = max(room.powers[columns.size + index] = u * u, largest);
      if (strip.has_unobserved) room.powers[2 * columns.size + index] = where_observed(x, Line::of(1), zeros());
    }
    if (in_any_row([](Vector square) { return square > kMaxCell * kMaxCell; }, largest)) return 0;
    return (strip.has_unobserved ? 3 : 2) * columns.size;
  }

  const Program* program_;
  const Normals* normals_;
  std::vector<Span<const Column>> runs_;  // of the columns that have a matrix
  Buffer<Standard> standards_;            // for each column
  Buffer<Size> first_;                    // for the first column of each run; otherwise −1
  Buffer<Real> coefficients_, constants_;
  Size num_counts_ = 0;
};

}  // namespace jspn::JSPN_VARIANT
