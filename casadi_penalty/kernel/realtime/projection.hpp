// Moves a control to a nearby one that meets the hard constraints on the controls alone.
//
// A step meets only their linearisation, and one that was cut short may not even do that. Newton's method
// takes the shortest move to the linearised rows, again and again.
#pragma once

#include "qp/subproblem.hpp"
#include "realtime/routine.hpp"
#include "realtime/tables.hpp"
#include "sqp/model.hpp"

namespace penalty {

class Projection {
 public:
  // The routine takes the free variables, some other variables and some parameters, and gives the rows and
  // their Jacobian.
  Projection(const Tables& tables, const Routine::Code& code, int n, int m, int parameters)
      : free_(tables.indices("free", n)),
        given_(tables.indices("given", n)),
        parameters_(tables.indices("parameters", parameters)),
        rows_(tables.indices("rows", m)),
        qp_(tables.pattern(length(rows_), length(free_)), identity(length(free_)), 1, 0,
            {natural_order, {}, {}}),
        routine_(code, qp_.n + length(given_) + length(parameters_), qp_.m + qp_.jacobian.entries()),
        unit_(qp_.m) {
    const Vector ones(qp_.n, 1);
    qp_.layout.scatter(ones.data(), ones.data(), 1, qp_.hessian_values());
    std::fill_n(qp_.jacobian_values(), qp_.jacobian.entries(), 1.0);
    qp_.situation.multiplier_size = kMultipliers;
    std::fill(qp_.upper.begin(), qp_.upper.end(), 1), std::fill(qp_.lower.begin(), qp_.lower.end(), -1);
    std::fill(qp_.row_upper.begin(), qp_.row_upper.end(), 1),
        std::fill(qp_.row_lower.begin(), qp_.row_lower.end(), -1);
    qp_.make_real_time(2 * qp_.m, 2 * qp_.n);
  }

  // Move the free entries of x, within the limits. Returns by what share of their size, or NaN if they do not
  // then meet the rows.
  double apply(double* x, const double* p, const Model& limits) {
    double *u = routine_.inputs.data(), *next = u;
    for (int j : free_) *next++ = clip(x[j], limits.lbx[j], limits.ubx[j]);
    for (int j : given_) *next++ = x[j];
    for (int k : parameters_) *next++ = p[k];
    std::fill(qp_.solution.variable.begin(), qp_.solution.variable.end(), kInside);
    std::fill(qp_.solution.row.begin(), qp_.solution.row.end(), kInside);
    std::fill(qp_.solution.lam.begin(), qp_.solution.lam.end(), 0);
    double distance = measure(limits);
    const auto size = [&] { return std::max(1.0, max_norm(u, qp_.n)); };
    const auto met = [&] { return distance <= kMet * size(); };
    for (int iteration = 0; iteration < kMostIterations && std::isfinite(distance) && !met(); ++iteration) {
      if (!move(limits, distance)) break;
      distance = measure(limits);
    }
    double moved = 0;
    for (int k = 0; k < qp_.n; ++k)
      moved = std::max(moved, std::abs(std::exchange(x[free_[k]], u[k]) - u[k]));
    return met() ? moved / size() : std::nan("");
  }

 private:
  // At the tip of a cone each iteration only halves the distance.
  static constexpr int kMostIterations = 60;
  static constexpr double kMet = 1e-10, kLimit = 1e6, kMultipliers = 1e3;

  static Pattern identity(int size) {
    Indices diagonal(size);
    std::iota(diagonal.begin(), diagonal.end(), 0);
    return Pattern::members(size, diagonal);
  }

  // Evaluate the rows, and return how far the farthest is from its limits, to first order.
  double measure(const Model& limits) {
    if (!routine_()) return kInfinity;
    const double* slopes = routine_.outputs.data() + qp_.m;
    std::fill(unit_.begin(), unit_.end(), 0);
    for (int k = 0; k < qp_.jacobian.entries(); ++k)
      unit_[qp_.jacobian.row[k]] = std::max(unit_[qp_.jacobian.row[k]], std::abs(slopes[k]));
    double distance = 0;
    for (int i = 0; i < qp_.m; ++i) {
      const double violation = limits.violation(rows_[i], routine_.outputs[i]);
      if (violation > 0) distance = std::max(distance, violation / unit_[i]);
      if (unit_[i] == 0) unit_[i] = 1;
    }
    return distance;
  }

  // The subproblem is in units of `distance`.
  bool move(const Model& limits, double distance) {
    double* u = routine_.inputs.data();
    Solution& solution = qp_.solution;
    for (int k = 0; k < qp_.n; ++k) {
      qp_.lower[k] = std::max((limits.lbx[free_[k]] - u[k]) / distance, -kLimit);
      qp_.upper[k] = std::min((limits.ubx[free_[k]] - u[k]) / distance, kLimit);
    }
    for (int i = 0; i < qp_.m; ++i) {
      const auto room = [&](double limit) { return (limit - routine_.outputs[i]) / unit_[i] / distance; };
      qp_.row_lower[i] = room(limits.lbg[rows_[i]]), qp_.row_upper[i] = room(limits.ubg[rows_[i]]);
      if (qp_.row_lower[i] > 0 || qp_.row_upper[i] < 0)
        solution.row[i] = qp_.row_upper[i] < 0 ? kAtUpper : kAtLower;
    }
    for (int k = 0; k < qp_.jacobian.entries(); ++k)
      qp_.jacobian_values()[k] = routine_.outputs[qp_.m + k] / unit_[qp_.jacobian.row[k]];
    qp_.restart();
    if (qp_.solve(kMostIterations) != Outcome::kSolved) return false;
    for (int k = 0; k < qp_.n; ++k)
      u[k] = clip(u[k] + distance * solution.d[k], limits.lbx[free_[k]], limits.ubx[free_[k]]);
    return max_norm(solution.d) > 1 / kLimit;
  }

  // In x: the controls at the first point, and the last control, from which their rates count.
  Indices free_, given_;
  Indices parameters_, rows_;
  Subproblem qp_;
  Routine routine_;
  Vector unit_;  // each row's largest slope
};

}  // namespace penalty
