// What a solution d of the subproblem promises.
#pragma once

#include "qp/problem.hpp"

namespace penalty {

// Violations are sums over the hard constraints, each at its price.
struct Step {
  double norm = 0;               // ‖d‖∞
  double square = 0;             // dᵀd
  double curvature = 0;          // dᵀHd
  double stationarity = 0;       // ‖Hd‖∞, which is the error in stationarity at x with λ̃
  double decrease = 0;           // of the subproblem's own objective, but for ½ dᵀHd
  double initial_violation = 0;  // at d = 0
  double violation = 0;          // of the linearised constraints ...
  double dual_violation = 0;     // ... and what the dual regularisation adds to that
  double multiplier = 0;         // ‖λ̃‖∞ over the hard constraints
  int elastic = 0;               // hard constraints that stay violated, with their multipliers at the limit
  bool degenerate = false;       // whether some constraint is only weakly active

  Step() = default;
  Step(const Qp& qp, const Solution& s)
      : norm(max_norm(s.d)),
        square(dot(s.d, s.d)),
        curvature(dot(s.d, s.curved)),
        stationarity(max_norm(s.curved)),
        decrease(-dot(qp.gradient, s.d)) {
    const double weak = tuning.weak_multiplier;
    for (int i = 0; i < qp.m; ++i) {
      const double lower = qp.row_lower[i], upper = qp.row_upper[i], shift = qp.dual_shift(i, s.lam[i]);
      decrease += row_penalty(qp.value[i] - shift, lower, upper, qp.low[i], qp.high[i]) -
                  row_penalty(s.rows[i], lower, upper, qp.low[i], qp.high[i]);
      degenerate |= s.row[i] != kInside && lower < upper && std::abs(s.lam[i]) < weak;
      if (!qp.is_hard(i)) continue;
      const auto outside = [&](double c) { return qp.price[i] * std::abs(c - clip(c, lower, upper)); };
      initial_violation += outside(qp.value[i]);
      violation += outside(s.rows[i]);
      if (qp.dual_regularisation > 0) dual_violation += outside(s.rows[i] + shift);
      multiplier = std::max(multiplier, std::abs(s.lam[i]) / qp.price[i]);
      elastic += std::abs(s.row[i]) == 2 && s.row[i] * s.lam[i] != 0;
    }
    dual_violation = std::max(dual_violation - violation, 0.0);
    for (int j = 0; j < qp.n; ++j) degenerate |= s.variable[j] != kInside && std::abs(s.slope[j]) < weak;
  }
};

}  // namespace penalty
