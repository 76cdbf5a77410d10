// Groups of Gaussians. Their counts are the sums of 1, z and z² under each leaf's flow, and its flow at missing cells.
#pragma once

#include "tiles.h"

namespace jspn::JSPN_VARIANT {

class Gaussians {
 public:
  explicit Gaussians(const Call& call)
      : call_(&call),
        program_(&call.program),
        normals_(program_->members.size * (call.means.size > 0)),
        widest_(program_->num_variables() * (call.means.size > 0)) {
    for (const Unit& unit : program_->units)
      if (unit.kind == kGaussians) groups_.push_back(&unit);
  }

  void prepare(Size instance) {
    const auto means = call_->means.of<const Real>(instance), log_stds = call_->log_stds.of<const Real>(instance);
    const auto potentials = call_->of_leaves.of<const Real>(instance);
    std::fill(widest_.begin(), widest_.end(), nullptr);
    for_members([&](Size member, Normal& normal) {
      const Leaf& leaf = program_->leaves[program_->members[member]];
      const Real sharpness = std::min(std::exp(-log_stds[leaf.first]) * kRootOfHalf, std::numeric_limits<Real>::max());
      const Real unobserved = potentials.empty() ? 0 : potentials[program_->members[member]];
      normal = {leaf.variable, means[leaf.first], sharpness, -log_stds[leaf.first] - kHalfLogTau, unobserved};
      if (const Normal*& widest = widest_[leaf.variable]; !widest || sharpness < widest->sharpness) widest = &normal;
    });
  }

  // At a wild cell, the largest leaf of its variable is taken out, and given to the root. Every induced tree has one
  // leaf of each variable, so that changes no posterior.
  void take_out_wild_cells(Strip& strip) const {
    strip.has_wild_cells = std::any_of(widest_.begin(), widest_.end(), [&](const Normal* normal) {
      return normal && in_any_row([](Vector value) { return value < -kWild; }, log_density(*normal, strip));
    });
    if (!strip.has_wild_cells) return;
    std::fill(strip.largest.begin(), strip.largest.end(), Line::of(-kInfinity));
    for_members([&](Size, const Normal& normal) {
      strip.largest[normal.variable] = max(log_density(normal, strip), strip.largest[normal.variable]);
    });
    for (Size variable = 0; variable < strip.largest.size; ++variable) {
      for (int lane = 0; lane < kRows; ++lane) {
        Real& largest = strip.largest[variable][lane];
        if (!program_->is_alone[variable] || !std::isfinite(largest)) largest = 0;
        strip.log_factor[lane] += largest;
      }
    }
  }

  void forward(const Unit& unit, Strip& strip) const {
    const Size at_a_time = strip.has_wild_cells ? 1 : kLeavesAtATime;
    Scaled& value = strip.values[program_->outputs[unit.first_output].line];
    for (Size first = 0; first < unit.num_inputs; first += at_a_time) {
      const auto normals = normals_.part(unit.first_input + first, std::min(at_a_time, unit.num_inputs - first));
      const Scaled own = from_log(is_plain(strip) ? of_plain_cells(normals, strip) : of_any_cells(normals, strip));
      value = first ? normalized(value * own) : own;
    }
  }

  void backward(const Unit& unit, Tile tile, Real* counts) const {
    const int32_t line = program_->outputs[unit.first_output].line;
    if (std::all_of(tile.begin(), tile.end(), is_plain)) return count_plain_cells(unit, tile, line, counts);
    for (Size member = unit.first_input; member < unit.first_input + unit.num_inputs; ++member) {
      const Normal& normal = normals_[member];
      Line observed = zeros(), first = zeros(), second = zeros(), missing = zeros();
      for (const Strip& strip : tile) {
        const Line flow = where_observed(strip.x[normal.variable], strip.flows[line], zeros());
        const Line distance = where(flow, distance_of(normal, strip), zeros());
        observed += flow;
        first += flow * distance;
        second += flow * distance * distance;
        missing += strip.where_missing(normal.variable, strip.flows[line]);
      }
      add(counts + kCounts * member, {sum(observed), sum(first), sum(second), sum(missing)});
    }
  }

  Size num_counts() const { return kCounts * normals_.size; }

  // `moments` is (3, Gaussians).
  void add_to_moments(const Real* counts, Span<Real> moments, Span<Real> of_missing) const {
    for_members([&](Size member, const Normal&) {
      const int32_t leaf = program_->members[member];
      for (Size power = 0; power < 3 && !moments.empty(); ++power)
        moments[power * call_->means.size + program_->leaves[leaf].first] += counts[kCounts * member + power];
      if (!of_missing.empty()) of_missing[leaf] += counts[kCounts * member + 3];
    });
  }

 private:
  static constexpr Real kRootOfHalf = 0.70710678118654752440, kHalfLogTau = 0.91893853320467274178;
  static constexpr Real kWild = 512;  // a log-density below minus this would take the digits of the others in its group
  static constexpr Size kLeavesAtATime = 128, kCounts = 4;

  // Its log-density is constant − (sharpness · (x − mean))².
  struct Normal {
    int32_t variable;
    Real mean, sharpness, constant, unobserved;
  };

  static bool is_plain(const Strip& strip) { return !strip.has_unobserved && !strip.has_wild_cells; }

  JSPN_INLINE static Line where_observed(const Line& x, const Line& observed, const Line& otherwise) {
    return each([](Vector cell, Vector yes, Vector no) { return cell == cell ? yes : no; }, x, observed, otherwise);
  }

  JSPN_INLINE static Line distance_of(const Normal& normal, const Strip& strip) {
    return (strip.x[normal.variable] - Line::of(normal.mean)) * Line::of(normal.sharpness);
  }

  JSPN_INLINE static Line log_density(const Normal& normal, const Strip& strip) {
    const Line distance = distance_of(normal, strip);
    return Line::of(normal.constant) - distance * distance;
  }

  JSPN_INLINE static Line of_plain_cells(Span<Normal> normals, const Strip& strip) {
    Line squares = zeros();
    Real constant = 0;
    for (const Normal& normal : normals) {
      const Line distance = distance_of(normal, strip);
      squares += distance * distance;
      constant += normal.constant;
    }
    return Line::of(constant) - squares;
  }

  JSPN_INLINE static Line of_any_cells(Span<Normal> normals, const Strip& strip) {
    Line total = zeros();
    for (const Normal& normal : normals) {
      const Line taken_out = strip.has_wild_cells ? strip.largest[normal.variable] : zeros();
      total += where_observed(strip.x[normal.variable], log_density(normal, strip) - taken_out, Line::of(normal.unobserved));
    }
    return total;
  }

  void count_plain_cells(const Unit& unit, Tile tile, int32_t line, Real* counts) const {
    Real total = 0;
    for (const Strip& strip : tile) total += sum(strip.flows[line]);
    for (Size member = unit.first_input; member < unit.first_input + unit.num_inputs; ++member) {
      const Normal normal = normals_[member];
      Line first = zeros(), second = zeros();
      for (const Strip& strip : tile) {
        const Line distance = distance_of(normal, strip), weighted = strip.flows[line] * distance;
        first += weighted;
        second += weighted * distance;
      }
      add(counts + kCounts * member, {total, sum(first), sum(second), 0});
    }
  }

  // A distance is z over the root of 2.
  JSPN_INLINE static void add(Real* counts, const std::array<Real, kCounts>& of_distances) {
    constexpr std::array<Real, kCounts> kUnits{1, 1 / kRootOfHalf, 2, 1};
    for (Size index = 0; index < kCounts; ++index) counts[index] += of_distances[index] * kUnits[index];
  }

  template <class Visit>
  void for_members(Visit visit) const {
    for (const Unit* unit : groups_)
      for (Size member = unit->first_input; member < unit->first_input + unit->num_inputs; ++member)
        visit(member, normals_[member]);
  }

  const Call* call_;
  const Program* program_;
  std::vector<const Unit*> groups_;
  Buffer<Normal> normals_;  // for each member
  Buffer<const Normal*> widest_;  // for each variable
};

}  // namespace jspn::JSPN_VARIANT
