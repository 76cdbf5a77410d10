// The parameters of each Gaussian, as the layers of Gaussians read them.
#pragma once

#include <vector>

#include "tiles.h"

namespace jspn::JSPN_VARIANT {

JSPN_INLINE Line where_observed(const Line& x, const Line& observed, const Line& otherwise) {
  return each([](Vector cell, Vector yes, Vector no) { return cell == cell ? yes : no; }, x, observed,
              otherwise);  // NOLINT(misc-redundant-expression)
}

struct Normal {
  Real mean, sharpness;  // 1 over the deviation
  Real constant;         // the log-density at the mean
  Real unobserved;       // the log-value at a missing cell

  JSPN_INLINE Line z(const Line& x) const { return (x - Line::of(mean)) * Line::of(sharpness); }
  JSPN_INLINE Line log_density(const Line& x) const { return Line::of(constant) - Line::of(0.5) * z(x) * z(x); }
};

// Sums under a leaf's flow.
struct Moments {
  Real weight, z, square;  // at observed cells
  Real missing;
};

class Normals {
 public:
  explicit Normals(const Call& call)
      : call_(&call), program_(&call.program), sharpness_(Buffer<Real>::zeros(rounded_up(call.means.size, kLanes))) {
    for (const Unit& unit : program_->units)
      if (unit.kind == kGaussians) units.push_back(&unit);
    normals_ = Buffer<Normal>(units.empty() ? 0 : program_->members.size);
  }

  void prepare(Size instance) {
    constexpr Real kHalfLogTau = 0.91893853320467274178;
    const auto means = call_->means.of<const Real>(instance), log_stds = call_->log_stds.of<const Real>(instance);
    const auto potentials = call_->of_leaves.of<const Real>(instance);
    std::copy(log_stds.begin(), log_stds.end(), sharpness_.begin());
    for (Size rank = 0; rank < sharpness_.size; rank += kLanes) {
      const Vector log_sharpness = min(-load(&sharpness_[rank]), all(kBias * Real{kLog2}));
      store(&sharpness_[rank], exp_over(log_sharpness, Vector{}));
    }
    for_all([&](const Column&, Size member) {
      const int32_t leaf = program_->members[member], rank = program_->leaves[leaf].first;
      normals_[member] = {means[rank], sharpness_[rank], -log_stds[rank] - kHalfLogTau,
                          potentials.empty() ? 0 : potentials[leaf]};
    });
  }

  const Normal& operator[](Size member) const { return normals_[member]; }
  Size size() const { return normals_.size; }

  // Calls visit(member) for the leaves of a column.
  template <class Visit>
  void for_members(const Column& column, Visit visit) const {
    for (Size member = column.first_member; member < column.first_member + column.height; ++member)
      if (program_->members[member] != kNoLeaf) visit(member);
  }

  template <class Visit>
  void for_all(Visit visit) const {
    for (const Unit* unit : units)
      for (const Column& column : program_->columns_of(*unit))
        for_members(column, [&](Size member) { visit(column, member); });
  }

  std::vector<const Unit*> units;

 private:
  const Call* call_;
  const Program* program_;
  Buffer<Real> sharpness_;  // for each Gaussian
  Buffer<Normal> normals_;  // for each member
};

}  // namespace jspn::JSPN_VARIANT
