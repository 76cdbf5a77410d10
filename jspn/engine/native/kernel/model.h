// The parameters of one instance in the form that each kind of layer reads, and the counts of those.
#pragma once

#include "dense_weights.h"
#include "family.h"
#include "gaussians.h"
#include "panels.h"
#include "terms.h"

namespace jspn::JSPN_VARIANT {

// All threads of a pass share it.
struct Model {
  explicit Model(const Call& call) : terms(call), dense(call), panels(call), gaussians(call), exchange(call), call(&call) {}

  void prepare(Size instance, Size num_threads) {
    is_valid = true;
    for (const Array* array : {&call->log_weights, &call->means, &call->log_stds, &call->of_leaves}) {
      Size num_invalid = 0;
      for (const Real value : array->of<const Real>(instance)) num_invalid += !(value < kInfinity);
      is_valid &= num_invalid == 0;
    }
    terms.prepare(instance);
    dense.prepare(instance, num_threads);
    panels.prepare(instance, num_threads);
    gaussians.prepare(instance);
    exchange.prepare(instance);
  }

  Terms terms;
  DenseWeights dense;
  Panels panels;
  Gaussians gaussians;
  Exchange exchange;
  const Call* call;
  bool is_valid = true;  // a parameter of NaN or +∞ makes every result NaN
};

// What one thread has added up over its rows.
class Counts {
 public:
  Counts(const Model& model, bool of_all_layers) : model_(&model) {
    const std::array sizes{model.panels.log_values.size, model.dense.num_counts(), model.gaussians.num_counts()};
    std::array<Size, 4> starts{};
    for (int layer = 0; layer < 3; ++layer)
      starts[layer + 1] = starts[layer] + (of_all_layers ? rounded_up(sizes[layer], kMaxHeight) : 0);
    recent_ = Buffer<Real>(starts[3] + model.terms.num_counts());
    terms = recent_.data + starts[3];
    if (!of_all_layers) return;
    panels = recent_.data;
    dense = recent_.data + starts[1];
    gaussians = recent_.data + starts[2];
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
    if (num_recent_rows_ >= kSpan) {
      if (earlier_.empty()) earlier_ = Buffer<double>::zeros(recent_.size);
      for (Size index = 0; index < recent_.size; ++index) earlier_[index] += std::exchange(recent_[index], 0);
      num_recent_rows_ = 0;
    }
    num_recent_rows_ += num_rows;
  }

  void finish() {
    for (Size index = 0; index < earlier_.size; ++index) recent_[index] = static_cast<Real>(earlier_[index] + recent_[index]);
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
    model_->panels.add_to_weights(panels, counts, missing);
    model_->gaussians.add_to_moments(gaussians, moments, missing);
    totals[0] = static_cast<Real>(log_value);
    totals[1] = static_cast<Real>(weight);
  }

  Real *terms = nullptr, *panels = nullptr, *dense = nullptr, *gaussians = nullptr;
  double log_value = 0, weight = 0;

 private:
  static constexpr Size kSpan = 1024;

  const Model* model_;
  Buffer<Real> recent_;
  Buffer<double> earlier_, of_weights_;
  Size num_recent_rows_ = 0;
};

}  // namespace jspn::JSPN_VARIANT
