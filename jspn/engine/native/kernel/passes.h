// The upward and the downward pass through all units, for one tile of rows.
#pragma once

#include "dense.h"
#include "lookup.h"
#include "model.h"
#include "sparse.h"

namespace jspn::JSPN_VARIANT {

inline Size num_saved(const Unit& unit) {
  return unit.kind == kDense ? Dense::num_saved(unit) : unit.kind == kSparse ? sparse::num_saved(unit) : 0;
}

// How many lines the units save of a strip, and how many strips repay a read of the parameters.
struct Layout {
  Layout(const Call& call, const Model& model) : keeps_saved(call.operation != Operation::kValues) {
    for (const Unit& unit : call.program.units) {
      most_saved = std::max(most_saved, num_saved(unit));
      all_saved += num_saved(unit);
    }
    const Size parameters = model.dense.num_counts() + model.panels.log_values.size + model.gaussians.num_counts();
    strip_bytes = ((keeps_saved ? all_saved : most_saved) + 3 * call.program.num_locations) * Size{sizeof(Line)};
    const Size most = std::min({call.max_tile_rows, call.num_rows + kRows - 1, kMaxTileRows}) / kRows;
    num_strips = std::max<Size>(std::min(8 * parameters * Size{sizeof(Real)} / strip_bytes, most), 1);
  }

  static constexpr Size kMaxTileRows = 512;
  bool keeps_saved;
  Size most_saved = 0, all_saved = 0, strip_bytes = 0, num_strips = 1;
};

// One for each thread.
class Passes {
 public:
  Passes(const Call& call, Model& model, const Layout& layout)
      : call_(&call),
        program_(&call.program),
        model_(&model),
        layout_(&layout),
        lookup_(call.program, model.panels, model.bundles),
        dense_(call.program, model.terms, model.dense, layout.num_strips),
        room_(call),
        mantissas_((layout.keeps_saved ? layout.all_saved : layout.most_saved) * layout.num_strips),
        exponents_(program_->matrices.empty() ? 0 : mantissas_.size),
        of_terms_(layout.most_saved),
        is_by_edge_(program_->units.size * layout.num_strips) {
    for (Size index = 0; index < layout.num_strips; ++index) strips_.emplace_back(call);
  }

  Size max_rows() const { return layout_->num_strips * kRows; }
  const Dense& dense() const { return dense_; }
  const Output& root() const { return program_->outputs[program_->outputs.size - 1]; }

  void upward(const Evidence& evidence, Span<const Size> rows) {
    tile_ = {strips_.data(), (rows.size + kRows - 1) / kRows};
    for (Size index = 0; index < tile_.size; ++index) {
      tile_[index].load(evidence, rows.part(index * kRows, std::min<Size>(kRows, rows.size - index * kRows)));
      if (tile_[index].has_unobserved) model_->panels.prepare_unobserved();
      model_->gaussians.take_out_wild_cells(tile_[index]);
    }
    first_saved_ = 0;
    is_upward_ = true;
    for (const Unit& unit : program_->units) {
      for (Size index = 0; index < tile_.size; ++index) forward(unit, tile_[index], saved(unit, index));
      first_saved_ += layout_->keeps_saved ? num_saved(unit) : 0;
    }
    if (JSPN_BITS == 32 && layout_->keeps_saved) require_exact_exponents();
  }

  // Of a row of the tile, after `upward`.
  double log_value(Size index) const {
    const Strip& strip = tile_[index / kRows];
    const int lane = static_cast<int>(index % kRows);
    return model_->is_valid ? log_of(strip.values[root().location], lane) + strip.log_factor[lane] : NAN;
  }

  void downward(Span<const double> log_values, Counts& counts) {
    for (Size index = 0; index < log_values.size; ++index) {
      Strip& strip = tile_[index / kRows];
      const Real weight = strip.weight[index % kRows];
      if (weight == 0) continue;
      const double log_value = log_values[index];
      counts.log_value += weight * log_value;
      counts.weight += weight;
      strip.flows[root().location][index % kRows] = std::isnan(log_value) ? NAN : log_value == -HUGE_VAL ? 0 : weight;
    }
    in_reverse([&](const Unit& unit) { backward(unit, counts); });
  }

  // Visits the units from the root down. Meanwhile, `saved` gives what the visited one saved in `upward`.
  template <class Visit>
  void in_reverse(Visit visit) {
    is_upward_ = false;
    for (Size index = program_->units.size - 1; index >= 0; --index) {
      first_saved_ -= num_saved(program_->units[index]);
      visit(program_->units[index]);
    }
  }

  Saved saved(const Unit& unit, Size strip) const {
    const Size first = first_saved_ * tile_.size + strip * num_saved(unit);
    const Size next =
        is_upward_ ? std::min(first + num_saved(unit), mantissas_.size) : std::max<Size>(first - num_saved(unit), 0);
    return {mantissas_.data + first, exponents_.empty() ? nullptr : exponents_.data + first,
            &is_by_edge_[(&unit - program_->units.data) * tile_.size + strip],
            Upcoming(mantissas_.data + next, std::min(num_saved(unit), mantissas_.size - next))};
  }

 private:
  void require_exact_exponents() const {
    const auto is_inexact = [](Vector exponent) { return (exponent < -kWhole / 2) & (exponent > -kInfinity); };
    for (const Strip& strip : tile_)
      if (in_any_row(is_inexact, strip.values[root().location].exponent)) throw InexactExponent();
  }

  void forward(const Unit& unit, Strip& strip, Saved saved) {
    if (unit.kind == kSparse)
      return sparse::forward(model_->terms, unit, program_->outputs[unit.first_output], strip, saved.mantissas,
                             of_terms_.data);
    if (unit.kind == kDense) return dense_.forward(unit, strip, saved);
    if (unit.kind == kTables) lookup_.forward(unit, strip);
    if (unit.kind == kGaussians) model_->gaussians.forward(unit, strip, room_);
    model_->exchange.multiply_in(unit, strip);
  }

  void backward(const Unit& unit, Counts& counts) {
    if (unit.kind == kDense) {
      return dense_.backward(
          unit, tile_, [&](Size strip) { return saved(unit, strip); }, counts.terms, counts.dense,
          [&] { return counts.of_weights(); });
    }
    for (Size index = 0; index < tile_.size; ++index) {
      if (unit.kind == kSparse)
        sparse::backward(unit, program_->outputs[unit.first_output], tile_[index], saved(unit, index).mantissas,
                         counts.terms);
      if (unit.kind == kTables && counts.panels) lookup_.backward(unit, tile_[index], counts.panels, counts.bundles);
      if (unit.kind == kGaussians && counts.gaussians)
        model_->gaussians.backward(unit, tile_[index], counts.gaussians, room_);
      if (unit.is_input()) model_->exchange.hand_back(unit, tile_[index]);
    }
  }

  const Call* call_;
  const Program* program_;
  Model* model_;
  const Layout* layout_;
  Lookup lookup_;
  Dense dense_;
  GaussianMatrices::Room room_;
  std::vector<Strip> strips_;
  Tile tile_;
  Buffer<Line> mantissas_, exponents_, of_terms_;
  Buffer<bool> is_by_edge_;
  Size first_saved_ = 0;
  bool is_upward_ = true;
};

}  // namespace jspn::JSPN_VARIANT
