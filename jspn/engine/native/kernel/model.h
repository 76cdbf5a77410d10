// The parameters of one instance in the form that each kind of layer reads, and the counts of those.
#pragma once

#include "bundles.h"
#include "dense_weights.h"
#include "family.h"
#include "gaussians.h"
#include "terms.h"

namespace jspn::JSPN_VARIANT {

// All threads of a pass share it.
struct Model {
  explicit Model(const Call& call)
      : terms(call), dense(call), panels(call), bundles(call, panels), gaussians(call), exchange(call), call(&call) {}

  void prepare(Size instance, Size num_rows, Size num_threads) {
    is_valid = true;
    for (const Array* array : {&call->log_weights, &call->means, &call->log_stds, &call->of_leaves}) {
      Size num_invalid = 0;
      for (const Real value : array->of<const Real>(instance)) num_invalid += !(value < kInfinity);
      is_valid &= num_invalid == 0;
    }
    terms.prepare(instance);
    dense.prepare(instance, num_threads);
    panels.prepare(instance, num_threads);
    bundles.prepare(num_rows, num_threads);
    gaussians.prepare(instance);
    exchange.prepare(instance);
  }

  // About how many vector operations a row takes.
  Size work() const { return call->program.factors.size + (call->program.members.size + dense.num_counts()) / 8 + 32; }

  Terms terms;
  DenseWeights dense;
  Panels panels;
  Bundles bundles;
  Gaussians gaussians;
  Exchange exchange;
  const Call* call;
  bool is_valid = true;  // a parameter of NaN or +∞ makes every result NaN
};

// What one thread has added up over its rows.
class Counts {
 public:
  Counts(const Model& model, bool of_all_layers) : model_(&model) {
    const std::array<std::pair<Real**, Size>, 5> layers{{{&terms, model.terms.num_counts()},
                                                         {&panels, model.panels.log_values.size},
                                                         {&bundles, model.bundles.num_counts()},
                                                         {&dense, model.dense.num_counts()},
                                                         {&gaussians, model.gaussians.num_counts()}}};
    const Span<const std::pair<Real**, Size>> counted{layers.data(), of_all_layers ? Size{layers.size()} : 1};
    Size size = 0;
    for (const auto& [counts, own] : counted) size += rounded_up(own, kMaxHeight);
    recent_ = Buffer<Real>(size);
    Real* next = recent_.data;
    for (const auto& [counts, own] : counted) *counts = std::exchange(next, next + rounded_up(own, kMaxHeight));
    span_ = std::clamp<Size>(256 * size / model.work(), kLeastSpan, kLongestSpan);
  }

  void clear() {
    recent_.clear();
    earlier_ = {};
    of_weights_ = {};
    log_value = weight = 0;
    num_recent_rows_ = 0;
  }

  // A float32 sum over many rows would drift, so now and then it moves to one in double precision.
  void expect(Size num_rows) {
    if (num_recent_rows_ >= span_) {
      if (earlier_.empty()) earlier_ = Buffer<double>::zeros(recent_.size);
      for (Size index = 0; index < recent_.size; ++index) earlier_[index] += std::exchange(recent_[index], 0);
      num_recent_rows_ = 0;
    }
    num_recent_rows_ += num_rows;
  }

  void finish() {
    for (Size index = 0; index < earlier_.size; ++index)
      recent_[index] = static_cast<Real>(earlier_[index] + recent_[index]);
  }

  // For counts that have no place in a layer's own.
  double* of_weights() {
    if (of_weights_.empty()) of_weights_ = Buffer<double>::zeros(model_->call->log_weights.size);
    return of_weights_.data;
  }

  void add(const Counts& other) {
    for (Size index = 0; index < recent_.size; ++index) recent_[index] += other.recent_[index];
    for (Size index = 0; index < other.of_weights_.size; ++index) of_weights()[index] += other.of_weights_[index];
    log_value += other.log_value;
    weight += other.weight;
  }

  void write(Size instance) {
    const Call& call = *model_->call;
    const auto counts = call.counts.of<Real>(instance), missing = call.missing.of<Real>(instance);
    const auto moments = call.moments.of<Real>(instance), totals = call.totals.of<Real>(instance);
    for (const Span<Real>& result : {counts, missing, moments}) std::fill(result.begin(), result.end(), 0);
    for (Size index = 0; index < of_weights_.size; ++index) counts[index] = static_cast<Real>(of_weights_[index]);
    model_->terms.add_to_weights(terms, counts);
    model_->dense.add_to_weights(dense, counts);
    model_->bundles.add_to_panels(bundles, panels);
    model_->panels.add_to_weights(panels, counts, missing);
    model_->gaussians.add_to_moments(gaussians, moments, missing);
    totals[0] = static_cast<Real>(log_value);
    totals[1] = static_cast<Real>(weight);
  }

  Real *terms = nullptr, *panels = nullptr, *bundles = nullptr, *dense = nullptr, *gaussians = nullptr;
  double log_value = 0, weight = 0;

 private:
  static constexpr Size kLeastSpan = 1024, kLongestSpan = 8192;  // rows; the longer, the more counts there are to move

  const Model* model_;
  Buffer<Real> recent_;
  Buffer<double> earlier_, of_weights_;
  Size span_ = 0, num_recent_rows_ = 0;
};

}  // namespace jspn::JSPN_VARIANT
