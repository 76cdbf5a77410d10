// Groups of Gaussians: as matrix products where those are accurate, and otherwise leaf by leaf.
#pragma once

#include "gaussian_matrices.h"

namespace jspn::JSPN_VARIANT {

class Gaussians {
 public:
  explicit Gaussians(const Call& call)
      : program_(&call.program),
        normals_(call),
        matrices_(call, normals_),
        widest_(normals_.size() ? program_->num_variables() : 0),
        has_potentials_(call.of_leaves.size) {}

  void prepare(Size instance) {
    normals_.prepare(instance);
    matrices_.prepare();
    std::fill(widest_.begin(), widest_.end(), nullptr);
    normals_.for_all([&](const Column& column, Size member) {
      const Normal*& widest = widest_[column.variable];
      widest = !widest || normals_[member].sharpness < widest->sharpness ? &normals_[member] : widest;
    });
  }

  // At a wild cell, the largest leaf of its variable is taken out, and given to the root. Every induced tree has one
  // leaf of each variable, so that changes no posterior.
  void take_out_wild_cells(Strip& strip) const {
    Line least = zeros();
    for (Size variable = 0; variable < widest_.size; ++variable)
      if (widest_[variable]) least = min(widest_[variable]->log_density(strip.x[variable]), least);
    strip.has_wild_cells = in_any_row([](Vector value) { return value < -kWild; }, least);
    if (!strip.has_wild_cells) return;
    std::fill(strip.largest.begin(), strip.largest.end(), Line::of(-kInfinity));
    normals_.for_all([&](const Column& column, Size member) {
      Line& largest = strip.largest[column.variable];
      largest = max(normals_[member].log_density(strip.x[column.variable]), largest);
    });
    for (Size variable = 0; variable < strip.largest.size; ++variable) {
      for (int lane = 0; lane < kRows; ++lane) {
        Real& largest = strip.largest[variable][lane];
        if (!program_->is_alone[variable] || !std::isfinite(largest)) largest = 0;
        strip.log_factor[lane] += largest;
      }
    }
  }

  __attribute__((noinline)) void forward(const Unit& unit, Strip& strip, GaussianMatrices::Room& room) const {
    const auto groups = program_->outputs_of(unit);
    const Size at_a_time = strip.has_wild_cells ? 1 : kGaussiansAtATime;
    for (Size first = 0; first < unit.num_inputs; first += at_a_time) {
      const auto columns = program_->columns_of(unit).part(first, std::min(at_a_time, unit.num_inputs - first));
      if (!matrices_.forward(columns, strip, room)) {
        std::fill_n(room.of_groups.data, groups.size, zeros());
        for (const Column& column : columns) add_log_values(column, strip, room.of_groups.data);
      }
      for (Size group = 0; group < groups.size; ++group)
        strip.multiply_group(groups[group], room.of_groups[group], first == 0);
    }
  }

  __attribute__((noinline)) void backward(const Unit& unit, const Strip& strip, Real* counts,
                                          GaussianMatrices::Room& room) const {
    const auto groups = program_->outputs_of(unit);
    for (Size group = 0; group < groups.size; ++group) room.of_groups[group] = strip.flows[groups[group].location];
    for (Size first = 0; first < unit.num_inputs; first += kGaussiansAtATime) {
      const auto columns = program_->columns_of(unit).part(first, std::min(kGaussiansAtATime, unit.num_inputs - first));
      if (matrices_.backward(columns, strip, room, counts)) continue;
      for (const Column& column : columns) add_moments(column, strip, room.of_groups.data, moments_in(counts));
    }
  }

  // Those of the matrices, and then the moments of each member.
  Size num_counts() const { return matrices_.num_counts() + normals_.size() * Size{sizeof(Moments) / sizeof(Real)}; }

  // `result` is (3, Gaussians).
  void add_to_moments(Real* counts, Span<Real> result, Span<Real> of_missing) const {
    matrices_.add_to_moments(counts, moments_in(counts));
    normals_.for_all([&](const Column&, Size member) {
      const Moments& own = moments_in(counts)[member];
      const Size leaf = program_->members[member], rank = program_->leaves[leaf].first, count = result.size / 3;
      if (!of_missing.empty()) of_missing[leaf] += own.missing;
      if (result.empty()) return;
      result[rank] += own.weight;
      result[count + rank] += own.z;
      result[2 * count + rank] += own.square;
    });
  }

 private:
  static constexpr Real kWild = 512;  // a log-density below minus this would take the digits of the others in its group

  Moments* moments_in(Real* counts) const { return reinterpret_cast<Moments*>(counts + matrices_.num_counts()); }

  void add_log_values(const Column& column, const Strip& strip, Line* of_groups) const {
    const Line x = strip.x[column.variable];
    if (!has_potentials_ && is_zero(where_observed(x, Line::of(1), zeros()))) return;
    normals_.for_members(column, [&](Size member) {
      Line own = normals_[member].log_density(x);
      if (strip.has_wild_cells) own = own - strip.largest[column.variable];
      if (strip.has_unobserved) own = where_observed(x, own, Line::of(normals_[member].unobserved));
      of_groups[member - column.first_member] += own;
    });
  }

  void add_moments(const Column& column, const Strip& strip, const Line* of_groups, Moments* moments) const {
    const Line x = strip.x[column.variable];
    if (!has_potentials_ && is_zero(where_observed(x, Line::of(1), zeros()))) return;
    normals_.for_members(column, [&](Size member) {
      Line flow = of_groups[member - column.first_member], z = normals_[member].z(x);
      if (has_potentials_) moments[member].missing += sum(strip.where_missing(column.variable, flow));
      if (strip.has_unobserved || strip.has_wild_cells) {
        flow = where_observed(x, flow, zeros());
        z = where(flow, z, zeros());
      }
      moments[member].weight += sum(flow);
      moments[member].z += sum(flow * z);
      moments[member].square += sum(flow * z * z);
    });
  }

  const Program* program_;
  Normals normals_;
  GaussianMatrices matrices_;
  Buffer<const Normal*> widest_;  // for each variable
  bool has_potentials_;           // without them, a missing cell has the log-value 0 and nobody asks for its flow
};

}  // namespace jspn::JSPN_VARIANT
