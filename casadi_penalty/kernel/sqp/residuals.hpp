// How far an iterate is from a KKT point.
#pragma once

#include "qp/problem.hpp"
#include "sqp/scaling.hpp"

namespace penalty {

class Residuals {
 public:
  // In the user's units: the largest violation, the largest entry of ∇f + ∇gᵀλ + λₓ, the sum of the
  // violations, and what the soft constraints add to the cost.
  double primal = 0, dual = 0, total_violation = 0, soft_cost = 0;
  // Relative to the sizes of the constraints and the gradients, where those exceed 1; and with
  // complementarity.
  double relative_primal = 0, relative_dual = 0, gradient_size = 1;
  // On the scaled problem: the sum of the violations, the largest, and the paper's D.
  double violation = 0, largest_violation = 0, kkt = 0;
  // Whether the hard constraints are met.
  bool feasible = false;
  // ∇f + ∇gᵀλ in the user's units.
  Vector slope;

  explicit Residuals(int n) : slope(n) {}

  // Also sets the bounds' multipliers to those that fit best.
  void measure(const Model& model, const Scaling& scaling, const Pattern& jacobian, double tol,
               Point& point) {
    std::fill(slope.begin(), slope.end(), 0.0);
    jacobian.add_transposed_product(model.jacobian, point.lam.data(), slope.data());
    gradient_size = std::max({1.0, max_norm(slope), max_norm(model.gradient, model.n)});
    primal = dual = total_violation = soft_cost = relative_primal = violation = largest_violation = 0;
    double scaled_dual = 0, complementarity = 0, relative_unpaid = 0, scaled_unpaid = 0;
    for (int j = 0; j < model.n; ++j) {
      slope[j] += model.gradient[j];
      const double room = room_downhill(model, point, j), unit = scaling.variable[j];
      const double reach = std::max(1.0, std::abs(point.x[j])), size = std::abs(slope[j]);
      point.lam_x[j] = room < tuning.touching * std::min(unit, reach) ? -slope[j] : 0;
      if (point.lam_x[j] == 0)
        dual = std::max(dual, size);
      else
        complementarity = std::max(complementarity, size * room / reach);
      scaled_dual = std::max(scaled_dual, size * std::min(room, unit));
    }
    for (int i = 0; i < model.m; ++i) {
      const double c = point.g[i], reach = std::max(1.0, std::abs(c)), lam = std::abs(point.lam[i]);
      const double room = std::max(room_of_row(model, point, i), 0.0), outside = model.violation(i, c);
      complementarity = std::max(complementarity, lam * std::min(room / reach, 1.0));
      if (model.lbg[i] < model.ubg[i])
        scaled_dual = std::max(scaled_dual, lam * std::min(room, 1 / scaling.row[i]));
      if (model.is_hard(i)) {
        primal = std::max(primal, outside);
        total_violation += outside;
        relative_primal = std::max(relative_primal, outside / reach);
        violation += outside * scaling.row[i];
        largest_violation = std::max(largest_violation, outside * scaling.row[i]);
      } else {
        const double unpaid = unpaid_violation(model, point, i);
        soft_cost += model.soft[i] * outside;
        relative_unpaid = std::max(relative_unpaid, unpaid / reach);
        scaled_unpaid = std::max(scaled_unpaid, unpaid * scaling.row[i]);
      }
    }
    feasible = relative_primal <= tol && largest_violation <= tuning.rounding_cap * tol;
    relative_primal = std::max(relative_primal, relative_unpaid);
    largest_violation = std::max(largest_violation, scaled_unpaid);
    relative_dual = std::max(dual, complementarity) / gradient_size;
    kkt = scaled_dual * scaling.cost + largest_violation;
  }

  double room_downhill(const Model& model, const Point& point, int j) const {
    return slope[j] > 0 ? point.x[j] - model.lbx[j] : model.ubx[j] - point.x[j];
  }

  // The distance to the limit at which the multiplier points.
  static double room_of_row(const Model& model, const Point& point, int i) {
    return point.lam[i] > 0 ? model.ubg[i] - point.g[i] : point.g[i] - model.lbg[i];
  }

  // A soft constraint may stay violated once its multiplier has reached its weight.
  static double unpaid_violation(const Model& model, const Point& point, int i) {
    const double paid = point.g[i] > model.ubg[i] ? point.lam[i] : -point.lam[i];
    return model.violation(i, point.g[i]) * clip(1 - paid / model.soft[i], 0, 1);
  }
};

}  // namespace penalty
