// The operations, over all rows and instances. Rows are cut into one part for each thread, and the parts' counts are
// added in order. So a result depends on the number of threads by rounding, and never on their timing.
#include <memory>
#include <numeric>
#include <optional>

#include "induced_trees.h"
#include "posterior.h"

namespace jspn::JSPN_VARIANT {
namespace {

constexpr Size kLeastWork = 1 << 17;            // inputs times rows, which repay the start of a thread
constexpr Size kMostWorkSpace = Size{1} << 31;  // bytes, beyond which no third thread is used

// Runs one instance after another in the same work space.
class Runner {
 public:
  Runner(const Call& call, Size num_threads)
      : call_(&call), model_(call), layout_(call, model_), entries_(call, model_.panels), num_threads_(num_threads) {}

  void run(Size instance) {
    const Evidence evidence(*call_, instance);
    const auto log_values = call_->log_values.of<Real>(instance);
    std::fill(log_values.begin() + evidence.num_filled, log_values.end(), 0);
    model_.prepare(instance, evidence.num_filled, num_threads_);
    if (call_->operation == Operation::kDecode) prepare_decoding(instance);

    const Size num_parts = parts_for(evidence.num_filled), num_strips = (evidence.num_filled + kRows - 1) / kRows;
    parts_.resize(std::max<Size>(num_parts, Size(parts_.size())));
    in_parallel(*call_, num_parts, [&](Size index) {
      if (!parts_[index]) parts_[index] = std::make_unique<Part>(*call_, model_, layout_);
      const Size first = start_of(index, num_parts, num_strips) * kRows;
      const Size end = std::min(start_of(index + 1, num_parts, num_strips) * kRows, evidence.num_filled);
      if (call_->operation == Operation::kDecode)
        InducedTrees(*call_, entries_, parts_[index]->passes, instance).decode(evidence, first, end);
      else
        run_passes(*parts_[index], evidence, log_values, first, end);
    });
    if (!call_->totals.size) return;
    for (Size index = 1; index < num_parts; ++index) parts_[0]->counts.add(parts_[index]->counts);
    parts_[0]->counts.write(instance);
  }

 private:
  struct Part {
    Part(const Call& call, Model& model, const Layout& layout)
        : passes(call, model, layout), counts(model, call.totals.size > 0) {}

    Passes passes;
    Counts counts;
  };

  Size parts_for(Size num_rows) const {
    const Size bytes = layout_.strip_bytes * layout_.num_strips + 12 * call_->counts.size;
    const Size most =
        std::min({num_rows / kRows, model_.work() * num_rows / kLeastWork, std::max<Size>(kMostWorkSpace / bytes, 2)});
    return std::clamp<Size>(most, 1, num_threads_);
  }

  void prepare_decoding(Size instance) {
    const auto leaves = call_->leaves.of<int32_t>(instance);
    const auto entries = call_->entries.of<Real>(instance);
    std::fill(leaves.begin(), leaves.end(), kNoLeaf);
    std::fill(entries.begin(), entries.end(), 0);
    entries_.prepare(instance, num_threads_);
  }

  void run_passes(Part& part, const Evidence& evidence, Span<Real> result, Size first, Size end) const {
    std::array<Size, Layout::kMaxTileRows> rows;
    std::array<double, Layout::kMaxTileRows> log_values;
    part.counts.clear();
    for (Size count = 0; first < end; first += count) {
      count = std::min(part.passes.max_rows(), end - first);
      std::iota(rows.begin(), rows.begin() + count, first);
      part.passes.upward(evidence, {rows.data(), count});
      for (Size index = 0; index < count; ++index)
        result[first + index] = static_cast<Real>(log_values[index] = part.passes.log_value(index));
      if (call_->operation != Operation::kFlows) continue;
      part.counts.expect(count);
      part.passes.downward({log_values.data(), count}, part.counts);
    }
    part.counts.finish();
  }

  const Call* call_;
  Model model_;
  Layout layout_;
  Entries entries_;
  Size num_threads_;
  std::vector<std::unique_ptr<Part>> parts_;
};

void mix(const Call& call, Size instance, Size num_threads) {
  const auto log_values = call.log_values.of<Real>(instance);
  std::fill(log_values.begin(), log_values.end(), 0);
  if (!call.mixtures.size) return;
  Panels panels(call);
  if (!call.of_leaves.size) {
    panels.prepare(instance, num_threads);
    panels.prepare_unobserved();
  }
  const Posterior posterior(call, panels, instance);
  const Size rows = Evidence(call, instance).num_filled, num_parts = std::clamp<Size>(rows / 128, 1, num_threads);
  in_parallel(call, num_parts, [&](Size part) {
    constexpr Size kAtATime = 256;  // rows
    const Size end = start_of(part + 1, num_parts, rows);
    for (Size first = start_of(part, num_parts, rows); first < end; first += kAtATime)
      posterior.mix(first, std::min(first + kAtATime, end));
  });
}

}  // namespace

// The threads share the instances if there are several, and otherwise the rows.
void run(const Call& call) {
  const Size num_parts = std::min(call.num_instances, call.num_threads), threads_of_each = call.num_threads / num_parts;
  in_parallel(call, num_parts, [&](Size part) {
    std::optional<Runner> runner;
    if (call.operation != Operation::kMix) runner.emplace(call, threads_of_each);
    const Size end = start_of(part + 1, num_parts, call.num_instances);
    for (Size instance = start_of(part, num_parts, call.num_instances); instance < end; ++instance)
      runner ? runner->run(instance) : mix(call, instance, threads_of_each);
  });
}

}  // namespace jspn::JSPN_VARIANT
