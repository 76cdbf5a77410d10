// Chooses the variant of the operations that runs a call.
#include <algorithm>
#include <vector>

#include "call.h"

namespace jspn {
namespace {

constexpr Size kFewRows = 8;
constexpr Size kManyTerms = 1 << 22;  // each saves a number for every row of a strip, so these get narrow strips

// The same call on copies in double precision.
void run_widened(const Call& call) {
  Call wide = call;
  std::vector<std::vector<double>> copies;
  const auto widen = [&](Array* array) {
    const float* values = static_cast<const float*>(array->data);
    array->data = copies.emplace_back(values, values + array->instances * array->size).data();
    array->type = Type::kFloat64;
  };
  for (const auto result : kRealResults) widen(&(wide.*result));
  for (const auto argument : kRealArguments) widen(&(wide.*argument));
  float64::run(wide);
  for (std::size_t index = 0; index < kRealResults.size(); ++index) {
    std::transform(copies[index].begin(), copies[index].end(), static_cast<float*>((call.*kRealResults[index]).data),
                   [](double value) { return static_cast<float>(value); });
  }
}

}  // namespace

void run(const Call& call) {
  if (call.log_weights.type == Type::kFloat64) return float64::run(call);
  const bool is_padded = call.num_filled.size && call.num_instances == 1;
  const Size rows = is_padded ? call.num_filled.of<const int32_t>(0)[0] : call.num_rows;
  try {
    rows <= kFewRows || call.program.num_terms() >= kManyTerms ? float32_few_rows::run(call) : float32::run(call);
  } catch (const InexactExponent&) {
    run_widened(call);
  }
}

}  // namespace jspn
