// From the model at an accepted point, in the user's units, to the scaled subproblem.
#pragma once

#include "qp/problem.hpp"
#include "sqp/scaling.hpp"

namespace penalty {

// Everything but the Hessian. `lam` receives the point's multipliers, scaled.
inline void pose(Qp& qp, const Model& model, const Scaling& scaling, const Point& point, double tol,
                 Vector& lam) {
  double* PENALTY_RESTRICT jacobian = qp.jacobian_values();
  const int* rows = qp.jacobian.row.data();
  const double *given = model.jacobian, *row_scale = scaling.row.data();
  char* PENALTY_RESTRICT vacuous = qp.vacuous.data();
  std::fill_n(vacuous, qp.m, true);
  for (int j = 0; j < qp.n; ++j) {
    const double unit = scaling.variable[j];
    qp.gradient[j] = model.gradient[j] * unit * scaling.cost;
    qp.lower[j] = (model.lbx[j] - point.x[j]) / unit;
    qp.upper[j] = (model.ubx[j] - point.x[j]) / unit;
    for (int k = qp.jacobian.start[j], end = qp.jacobian.start[j + 1]; k < end; ++k) {
      const int i = rows[k];
      const double entry = jacobian[k] = given[k] * unit * row_scale[i];
      if (entry != 0) vacuous[i] = false;
    }
  }
  for (int i = 0; i < qp.m; ++i) {
    qp.value[i] = point.g[i] * scaling.row[i];
    qp.row_lower[i] = model.lbg[i] * scaling.row[i];
    qp.row_upper[i] = model.ubg[i] * scaling.row[i];
    lam[i] = point.lam[i] / scaling.multiplier_unit(i);
    qp.soft[i] = model.soft[i] / scaling.multiplier_unit(i);
    // Where no multipliers exist at the solution, they grow without end as the violation is pressed
    // to zero. Leaving a violation that is within the tolerance gives a regular problem.
    const double outside = model.violation(i, point.g[i]);
    qp.vacuous[i] &= outside == 0;
    if (outside * std::max(1.0, scaling.row[i]) <= 0.9 * tol &&
        std::abs(lam[i]) > tuning.huge_multiplier * scaling.cost_range) {
      const double excess = qp.value[i] - clip(qp.value[i], qp.row_lower[i], qp.row_upper[i]);
      qp.row_lower[i] += excess, qp.row_upper[i] += excess;
    }
  }
}

// See Scaling::cost_range.
inline double measure_cost_range(const Qp& qp, bool exact) {
  double slope = 0, curvature = 0;
  for (double entry : qp.gradient) slope += std::abs(entry);
  for (int k = 0; k < qp.layout.low_rank_offset && exact; ++k)
    if (qp.layout.row[k] == qp.layout.column[k]) curvature += std::abs(qp.hessian_values()[k]);
  if (slope == 0 && curvature == 0) return std::max(1.0, 0.2 * qp.n);
  return clip(std::max(slope, curvature), 1, std::max(qp.n, 1));
}

// The first active set: what the given multipliers hold or, with none given, what touches.
inline void guess_places(const Qp& qp, Solution& solution, const Model& model, const Scaling& scaling,
                         const Point& point, const Vector& lam) {
  // Scaled: a distance that touches, and a multiplier that holds however far its limit is.
  constexpr double kTouching = 1e-7, kHolding = 1e-4;
  solution.interior = false;
  const bool warm = max_norm(point.lam) > 0 || max_norm(point.lam_x) > 0;
  const auto place = [&](double multiplier, double below, double above) {
    if (!warm) return below > -kTouching ? kAtLower : above < kTouching ? kAtUpper : kInside;
    const double room = multiplier > 0 ? above : -below;
    if (multiplier == 0 || std::abs(multiplier) < std::min(room, kHolding)) return kInside;
    return multiplier > 0 ? kAtUpper : kAtLower;
  };
  for (int j = 0; j < qp.n; ++j)
    solution.variable[j] =
        place(point.lam_x[j] * scaling.variable[j] * scaling.cost, qp.lower[j], qp.upper[j]);
  for (int i = 0; i < qp.m; ++i) {
    solution.row[i] = place(lam[i], qp.row_lower[i] - qp.value[i], qp.row_upper[i] - qp.value[i]);
    if (std::abs(point.lam[i]) >= model.soft[i]) solution.row[i] = lam[i] > 0 ? kAbove : kBelow;
  }
}

}  // namespace penalty
