// The units in which the subproblem is posed. Newton's step does not depend on them, but the limit on the
// multipliers, the proximal term and the clipped eigenvalues do.
#pragma once

#include "qp/tuning.hpp"
#include "sqp/model.hpp"

namespace penalty {

// Scaled quantities are x / variable, g * row and f * cost.
class Scaling {
 public:
  Vector variable, row;
  double cost = 1;
  // How much the scaled cost changes when every variable moves by 1. The multipliers of a control problem
  // grow with it, and so with the number of stages.
  double cost_range = 1;
  // In the cost's units: the largest scaled gradient so far, and the largest entry of the scaled Hessian.
  double cost_size = 0, hessian_size = 0;

  Scaling(int n, int m) : variable(n, 1), row(m, 1), least_(n, 1), work_(m) {}

  // A multiplier's size in the user's units when it is 1 in ours.
  double multiplier_unit(int i) const { return row[i] / cost; }

  // A variable's unit is its size, but at least 1 unless there is evidence that it lives on a smaller
  // scale: narrow bounds, or a unit change that would swamp every function in which it appears.
  void choose_least_units(const Model& model, const Pattern& jacobian) {
    double cost_terms = 0;
    for (int i = 0; i < model.m; ++i) work_[i] = std::abs(model.g[i]);
    jacobian.raise_to_terms(model.jacobian, model.x, work_.data());
    for (int j = 0; j < model.n; ++j)
      cost_terms = std::max(cost_terms, std::abs(model.gradient[j] * model.x[j]));
    cost_terms = std::max(cost_terms, std::abs(*model.f));
    const double noise = 1e-13 * max_norm(model.x, model.n);  // what an earlier solve left in place of zero
    for (int j = 0; j < model.n; ++j) {
      double natural = 0;
      const auto weigh = [&](double size, double slope) {
        if (slope != 0) natural = std::max(natural, size / std::abs(slope));
      };
      weigh(cost_terms, model.gradient[j]);
      for (int k = jacobian.start[j]; k < jacobian.start[j + 1] && tuning.variable_drift * natural < 1; ++k)
        weigh(work_[jacobian.row[k]], model.jacobian[k]);
      const double width = model.ubx[j] - model.lbx[j];
      least_[j] = std::abs(model.x[j]) > noise && natural > 0
                      ? clip(tuning.variable_drift * natural, kSmallest, 1)
                      : 1;
      if (width > 0) least_[j] = std::min(least_[j], std::max(width, kSmallest));
    }
  }

  bool variables_drifted(const Model& model) const {
    for (int j = 0; j < model.n; ++j) {
      const double wanted = unit_at(model, j);
      if (wanted > tuning.variable_drift * variable[j] || wanted * tuning.variable_drift < variable[j])
        return true;
    }
    return false;
  }

  void scale_variables(const Model& model) {
    for (int j = 0; j < model.n; ++j) variable[j] = unit_at(model, j);
  }

  // Measure each row by its largest scaled derivative. Returns whether any is far from its present unit.
  bool measure_rows(const Model& model, const Pattern& jacobian) {
    // A violated row whose gradient vanishes must not be magnified without end.
    for (int i = 0; i < model.m; ++i) work_[i] = 0.1 * std::min(model.violation(i, model.g[i]), 1.0);
    jacobian.raise_to_terms(model.jacobian, variable.data(), work_.data());
    bool drifted = false;
    for (int i = 0; i < model.m; ++i) {
      const double size = work_[i] * row[i];
      const bool matters = model.violation(i, model.g[i]) > 0 || std::abs(model.lam[i]) > multiplier_unit(i);
      drifted |= size > tuning.steep_row ||
                 (size < tuning.flat_row && size > 0 && row[i] < tuning.most_magnified && matters);
    }
    return drifted;
  }

  void scale_rows(const Model& model, bool first) {
    for (int i = 0; i < model.m; ++i) {
      if (first) {
        // Where a row is far from its limits, its gradient says little about its size.
        const double room = std::min(model.g[i] - model.lbg[i], model.ubg[i] - model.g[i]);
        const double size = std::max(work_[i], 0.1 * std::min(room, 1.0));
        row[i] = size > 0 ? 1 / std::max(size, kSmallest) : 1;
      } else if (work_[i] > 0) {
        row[i] = std::min(1 / work_[i], std::max(row[i], tuning.most_magnified));
      }
    }
  }

  // Give the cost a new unit if the others have changed or it has drifted. Returns whether it has one.
  bool scale_cost(const Model& model, bool first, bool others_changed) {
    double gradient = 0, multiplier = 0;
    for (int j = 0; j < model.n; ++j)
      gradient = std::max(gradient, std::abs(model.gradient[j]) * variable[j]);
    for (int i = 0; i < model.m; ++i) multiplier = std::max(multiplier, std::abs(model.lam[i]) / row[i]);
    const double size = std::max(gradient, multiplier / (tuning.cost_drift * cost_range)),
                 curved = std::max(size, hessian_size);
    cost_size = std::max({cost_size, gradient, first ? hessian_size : 0});
    if (!others_changed && size * cost <= tuning.cost_drift &&
        (curved == 0 || curved * cost >= 1 / tuning.cost_drift))
      return false;
    // The Hessian counts only where the gradient is small, as it is near a minimum.
    const double unit = first || curved * last_cost_ < 1 ? curved : std::max(size, 1 / last_cost_);
    last_cost_ = cost = unit > 0 ? 1 / clip(unit, 1e-100, 1e100) : 1;
    return true;
  }

 private:
  static constexpr double kSmallest = 1e-30;
  double unit_at(const Model& model, int j) const { return std::max(least_[j], std::abs(model.x[j])); }

  Vector least_, work_;
  double last_cost_ = 1;
};

}  // namespace penalty
