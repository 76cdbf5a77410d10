// Blocks of J sums over the same K children, as matrix products; and edge by edge, where those would underflow.
#pragma once

#include "dense_weights.h"
#include "terms.h"
#include "tucker.h"

namespace jspn::JSPN_VARIANT {

// What a unit saves of one strip. A dense block has a line for each term and then for each sum.
struct Saved {
  Line* mantissas;
  Line* exponents;  // only if it went edge by edge
  bool* is_by_edge;
  Upcoming upcoming;  // what the pass will save or read next
};

// One for each thread, since it has work space.
class Dense {
 public:
  Dense(const Program& program, const Terms& terms, const DenseWeights& weights, Size num_strips)
      : program_(&program), terms_(&terms), weights_(&weights) {
    Size most_children = 0, most_sums = 0;
    for (const Matrix& matrix : program.matrices) {
      most_children = std::max<Size>(most_children, matrix.num_columns + 1);
      most_sums = std::max<Size>(most_sums, matrix.num_rows);
    }
    for (Buffer<Line>* room : {&children_, &child_exponents_, &child_flows_, &of_terms_})
      *room = Buffer<Line>(most_children);
    of_sums_ = Buffer<Line>(most_sums);
    all_ratios_ = Buffer<Line>(most_sums * num_strips);
    all_children_ = Buffer<Real>(most_sums ? (most_children + 32) * kRows * num_strips : 0);
  }

  static Size num_saved(const Unit& unit) { return Size{unit.num_inputs} + unit.num_outputs; }

  void forward(const Unit& unit, Strip& strip, Saved saved) {
    const int split = unit.num_left ? unit.num_left : unit.num_inputs;
    Line top = scale_terms(unit, strip, 0, split, saved.mantissas);
    if (unit.num_left) top += scale_terms(unit, strip, split, unit.num_inputs, saved.mantissas);
    Line* totals = saved.mantissas + unit.num_inputs;
    add_up(unit, strip, tucker::children(unit, saved.mantissas, children_.data, std::multiplies()), totals,
           saved.upcoming);

    Line least = Line::of(1);
    for (int sum = 0; sum < unit.num_outputs; ++sum) least = min(totals[sum], least);
    const bool are_safe = !in_any_row([](Vector total) { return total < kSafe; }, least);
    *saved.is_by_edge = !are_safe && has_underflowed(unit, least, top, saved.mantissas);
    if (*saved.is_by_edge) return forward_by_edge(unit, strip, saved);
    const Real* exponents = weights_->exponents(unit);
    for (const Output& sum : program_->outputs_of(unit)) {
      Line exponent = top + Line::of(*exponents++);
      if (!are_safe) exponent = where(*totals, exponent, Line::of(-kInfinity));
      strip.values[sum.location] = normalized({*totals++, exponent});
    }
  }

  // Without `gradients` it only passes the flows down. Edges that are not part of a product count in `of_weights`.
  template <class SavedOf, class OfWeights>
  void backward(const Unit& unit, Tile tile, SavedOf saved_of, Real* term_counts, Real* gradients,
                OfWeights of_weights) {
    const Matrix& shape = weights_->shape(unit);
    const MatrixView matrix = weights_->matrix(unit);
    Size kept = 0;
    for (Size index = tile.size - 1; index >= 0; --index) {
      const Saved saved = saved_of(index);
      if (!take_ratios(unit, tile[index], saved.mantissas + unit.num_inputs)) continue;
      const Line* children = tucker::children(unit, saved.mantissas, children_.data, std::multiplies());
      if (*saved.is_by_edge) {
        backward_by_edge(unit, saved, children, gradients ? of_weights() : nullptr);
      } else {
        multiply<Reduction::kSum>({matrix.transposed(), shape.num_columns, shape.num_rows, of_sums_[0].data(),
                                   child_flows_[0].data(), saved.upcoming});
        if (gradients) keep_for_gradients(shape, children, kept++, tile.size);
      }
      pass_down(unit, tile[index], *saved.is_by_edge ? nullptr : children, term_counts);
    }
    if (!kept) return;
    multiply<Reduction::kAddToResult>({{all_ratios_[0].data(), tile.size * kRows, 1},
                                       shape.num_rows,
                                       kept * kRows,
                                       all_children_.data,
                                       gradients + weights_->first(unit),
                                       {},
                                       rounded_up(shape.num_columns, kLanes),
                                       matrix.row_step});
  }

  // The edges of one sum in one row, in proportion.
  void scores(const Unit& unit, Saved saved, int sum, int lane, Real* result) const {
    const MatrixView matrix = weights_->matrix(unit);
    for (int child = 0; child < weights_->shape(unit).num_columns; ++child) {
      auto [mantissa, exponent] = std::pair<Real, Real>(matrix.data[sum * matrix.row_step + child], 0);
      if (*saved.is_by_edge) {
        std::tie(mantissa, exponent) = weights_->exactly(unit, sum, child);
        tucker::for_terms_of(unit, child, [&, &own = exponent](int term) { own += saved.exponents[term][lane]; });
        mantissa *= power_of_two(all(exponent - saved.exponents[unit.num_inputs + sum][lane]))[0];
      }
      tucker::for_terms_of(unit, child, [&, &own = mantissa](int term) { own *= saved.mantissas[term][lane]; });
      result[child] = mantissa;
    }
  }

 private:
  const Output& output(const Unit& unit, int sum) const { return program_->outputs[unit.first_output + sum]; }

  // Some terms as plain numbers, in units of 2 to the returned power. Their own exponents stay in `of_terms_`.
  Line scale_terms(const Unit& unit, const Strip& strip, int first, int end, Line* scaled) {
    Line top = Line::of(-kInfinity);
    for (int term = first; term < end; ++term) {
      const Scaled value = terms_->value(strip, unit.first_input + term);
      scaled[term] = value.mantissa;
      of_terms_[term] = value.exponent;
      top = max(value.exponent, top);
    }
    for (int term = first; term < end; ++term) scaled[term] = relative_to(top, {scaled[term], of_terms_[term]});
    return top;
  }

  void add_up(const Unit& unit, const Strip& strip, const Line* children, Line* totals, Upcoming upcoming) {
    const Matrix& shape = weights_->shape(unit);
    multiply<Reduction::kSum>(
        {weights_->matrix(unit), shape.num_rows, shape.num_columns, children->data(), totals->data(), upcoming});
    const auto sums = program_->outputs_of(unit);
    if (std::none_of(sums.begin(), sums.end(), [&](const Output& sum) { return terms_->is_maximized(sum); })) return;
    multiply<Reduction::kMax>(
        {weights_->matrix(unit), shape.num_rows, shape.num_columns, children->data(), of_sums_[0].data()});
    for (int sum = 0; sum < unit.num_outputs; ++sum)
      totals[sum] = where(terms_->where_maximized(strip, sums[sum]), of_sums_[sum], totals[sum]);
  }

  // A total that is not safe is truly 0, unless a weight or a term is tiny.
  bool has_underflowed(const Unit& unit, const Line& least, const Line& top, const Line* saved) const {
    const auto is_below = [](Real bound) {
      return [bound](Vector value, Vector exponent) { return (value < bound) & (exponent > -kInfinity); };
    };
    if (!in_any_row(is_below(kSafe), least, top)) return false;
    for (int term = 0; term < unit.num_inputs; ++term)
      if (in_any_row(is_below(kTiny), saved[term], of_terms_[term])) return true;
    return weights_->has_tiny(unit);
  }

  // Calls visit(child, weight · child) for the edges of a sum whose weights are not 0.
  template <class Visit>
  void for_edges(const Unit& unit, int sum, const Line* mantissas, const Line* exponents, Visit visit) const {
    for (int child = 0; child < weights_->shape(unit).num_columns; ++child)
      if (const auto [mantissa, exponent] = weights_->exactly(unit, sum, child); exponent > -kInfinity)
        visit(child, Scaled{mantissas[child], exponents[child]} * Scaled::of(mantissa, exponent));
  }

  void forward_by_edge(const Unit& unit, Strip& strip, Saved saved) {
    for (int term = 0; term < unit.num_inputs; ++term) {
      const Scaled value = terms_->value(strip, unit.first_input + term);
      saved.mantissas[term] = value.mantissa;
      saved.exponents[term] = value.exponent;
    }
    const Line* mantissas = tucker::children(unit, saved.mantissas, children_.data, std::multiplies());
    const Line* exponents = tucker::children(unit, saved.exponents, child_exponents_.data, std::plus());
    for (int sum = 0; sum < unit.num_outputs; ++sum) {
      Line top = Line::of(-kInfinity), total = zeros(), largest = zeros();
      for_edges(unit, sum, mantissas, exponents, [&](int, const Scaled& edge) { top = max(edge.exponent, top); });
      for_edges(unit, sum, mantissas, exponents, [&](int, const Scaled& edge) {
        total += relative_to(top, edge);
        largest = max(relative_to(top, edge), largest);
      });
      total = where(terms_->where_maximized(strip, output(unit, sum)), largest, total);
      saved.mantissas[unit.num_inputs + sum] = total;
      saved.exponents[unit.num_inputs + sum] = top;
      strip.values[output(unit, sum).location] = normalized({total, top});
    }
  }

  // Puts each sum's flow over its total in `of_sums_`, and says whether any flow came.
  bool take_ratios(const Unit& unit, Strip& strip, const Line* totals) {
    bool has_flow = false;
    for (int sum = 0; sum < unit.num_outputs; ++sum) {
      const Line flow = strip.where_counted(output(unit, sum), strip.take_flow(output(unit, sum)));
      of_sums_[sum] = flow / max(totals[sum], Line::of(kLeast));
      has_flow |= !is_zero(flow);
    }
    return has_flow;
  }

  // The flow of a child is in `child_flows_`, but for a factor of the child itself if `children` are given.
  void pass_down(const Unit& unit, Strip& strip, const Line* children, Real* term_counts) {
    const auto flow_of = [children, flows = child_flows_.data](int child) {
      return children ? flows[child] * children[child] : flows[child];
    };
    tucker::for_term_flows(unit, flow_of, of_terms_.data, [&](int term, const Line& flow) {
      strip.pass_down(unit.first_input + term, flow);
      if (unit.has_weighted_terms) term_counts[unit.first_input + term] += JSPN_VARIANT::sum(flow);
    });
  }

  void backward_by_edge(const Unit& unit, Saved saved, const Line* mantissas, double* of_weights) {
    const Line* exponents = tucker::children(unit, saved.exponents, child_exponents_.data, std::plus());
    std::fill_n(child_flows_.data, weights_->shape(unit).num_columns, zeros());
    for (int sum = 0; sum < unit.num_outputs; ++sum) {
      for_edges(unit, sum, mantissas, exponents, [&](int child, const Scaled& edge) {
        const Line flow = relative_to(saved.exponents[unit.num_inputs + sum], edge) * of_sums_[sum];
        child_flows_[child] += flow;
        if (of_weights) of_weights[weights_->position(weights_->shape(unit), sum, child)] += JSPN_VARIANT::sum(flow);
      });
    }
  }

  // The gradient of the matrix is one product over the rows of all strips.
  void keep_for_gradients(const Matrix& shape, const Line* children, Size place, Size num_strips) {
    const Size stride = stride_for(shape.num_columns);
    for (int sum = 0; sum < shape.num_rows; ++sum) all_ratios_[sum * num_strips + place] = of_sums_[sum];
    transpose_lines(children, shape.num_columns, &all_children_[place * kRows * stride], stride);
  }

  const Program* program_;
  const Terms* terms_;
  const DenseWeights* weights_;
  Buffer<Line> children_, child_exponents_, child_flows_, of_terms_, of_sums_, all_ratios_;
  Buffer<Real> all_children_;
};

}  // namespace jspn::JSPN_VARIANT
