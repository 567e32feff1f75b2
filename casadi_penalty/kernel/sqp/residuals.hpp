// How far an iterate is from a KKT point.
#pragma once

#include "qp/problem.hpp"
#include "sqp/scaling.hpp"

namespace penalty {

class Residuals {
 public:
  // In the user's units: the largest violation and stationarity error, and the sum of the violations.
  double primal = 0, dual = 0, total_violation = 0;
  // The first two relative to the sizes of the rows and the gradients, where those exceed 1.
  double relative_primal = 0, relative_dual = 0;
  // On the scaled problem: the sum of the violations, the largest, and the paper's D.
  double violation = 0, largest_violation = 0, distance = 0;
  // ∇f + ∇gᵀλ in the user's units.
  Vector slope;

  Residuals(int n, int m) : slope(n), curvature_(n), stiffness_(n), relative_(n), terms_(m), resolution_(m) {}

  // Also sets the bounds' multipliers to those that fit best.
  void measure(const Model& model, const Scaling& scaling, const Pattern& jacobian, Point& point) {
    std::fill(slope.begin(), slope.end(), 0.0);
    jacobian.add_transposed_product(model.jacobian, point.lam.data(), slope.data());
    size_ = std::max({1.0, max_norm(slope), max_norm(model.gradient, model.n)});
    primal = dual = total_violation = relative_primal = violation = 0;
    double scaled_dual = 0, scaled_primal = 0;
    for (int j = 0; j < model.n; ++j) {
      slope[j] += model.gradient[j];
      const double room = room_downhill(model, point, j), unit = scaling.variable[j];
      const double reach = std::max(1.0, std::abs(point.x[j])), size = std::abs(slope[j]);
      point.lam_x[j] = room < kNear * std::min(unit, reach) ? -slope[j] : 0;
      dual = std::max(dual, point.lam_x[j] == 0 ? size : size * room / reach);
      scaled_dual = std::max(scaled_dual, size * std::min(room, unit));
    }
    for (int i = 0; i < model.m; ++i) {
      const double c = point.g[i], reach = std::max(1.0, std::abs(c)), lam = std::abs(point.lam[i]);
      const double room = std::max(point.lam[i] > 0 ? model.ubg[i] - c : c - model.lbg[i], 0.0);
      const double outside = model.violation(i, c);
      dual = std::max(dual, lam * std::min(room / reach, 1.0));
      if (model.lbg[i] < model.ubg[i])
        scaled_dual = std::max(scaled_dual, lam * std::min(room, 1 / scaling.row[i]));
      if (model.is_hard(i)) {
        primal = std::max(primal, outside);
        total_violation += outside;
        relative_primal = std::max(relative_primal, outside / reach);
        violation += outside * scaling.row[i];
        scaled_primal = std::max(scaled_primal, outside * scaling.row[i]);
      } else {
        const double unpaid = unpaid_violation(model, point, i);
        relative_primal = std::max(relative_primal, unpaid / reach);
        scaled_primal = std::max(scaled_primal, unpaid * scaling.row[i]);
      }
    }
    largest_violation = scaled_primal;
    relative_dual = dual / size_;
    distance = scaled_dual * scaling.cost + scaled_primal;
  }

  // The test for success, entry by entry, so that neither a tiny cost nor a huge entry elsewhere can hide
  // an error. `cost_size` is the largest that the scaled gradient has been, in the cost's units. Each
  // entry is allowed the rounding error of its own terms.
  bool within(double tol, double cost_size, const Model& model, const Scaling& scaling, const Qp& qp,
              const Point& point) {
    bool curved = false;
    std::fill(terms_.begin(), terms_.end(), 0.0);
    std::fill(resolution_.begin(), resolution_.end(), 0.0);
    for (int j = 0; j < model.n; ++j) {
      // A bound such as 1e-12 stands for 0, and no step can remove what it adds to a row.
      const double x = std::abs(point.x[j]);
      const bool for_zero = x <= tol && (point.x[j] == model.lbx[j] || point.x[j] == model.ubx[j]);
      const double grain = 4 * kEpsilon * scaling.variable[j] + (for_zero ? 2 * x : 0);
      double pull = 0;
      for (int k = qp.jacobian.start[j], end = qp.jacobian.start[j + 1]; k < end; ++k) {
        const int i = qp.jacobian.row[k];
        const double size = std::abs(model.jacobian[k]);
        pull += size * std::abs(point.lam[i]);
        terms_[i] += size * x, resolution_[i] += size * grain;
      }
      const double unit = scaling.variable[j], own = std::abs(model.gradient[j]);
      const double reach = std::min(unit, std::max(1.0, std::abs(point.x[j])));
      const double error =
          std::abs(slope[j]) * (point.lam_x[j] == 0 ? 1 : room_downhill(model, point, j) / reach);
      const double least = std::min(1.0, cost_size / unit);
      const auto fails = [&](double stiffness, double curvature) {
        // However small the cost's own slope is, Newton's step against it must be short.
        return error > tol * std::max({least, own, std::min(pull, size_)}) + kRounding * (pull + stiffness) ||
               std::min(error, own) > kShortStep * (curvature + pull) + kVanishing * tol * least;
      };
      // H can only excuse an error, so its dear pass waits for an entry that needs it.
      if (!fails(0, 0)) continue;
      if (!std::exchange(curved, true)) measure_curvature(scaling, qp, point);
      if (fails(stiffness_[j], curvature_[j])) return false;
    }
    const double allowed = tol * std::min(cost_size, std::max(1.0, 1 / scaling.cost));
    for (int i = 0; i < model.m; ++i) {
      const double c = point.g[i], unit = 1 / scaling.row[i], rounding = kRounding * terms_[i];
      const double outside = model.is_hard(i) ? model.violation(i, c) : unpaid_violation(model, point, i);
      const double tolerance = tol * std::max(std::abs(c), std::min(1.0, unit)) + rounding;
      if (outside > tolerance) return false;
      const double room = point.lam[i] > 0 ? model.ubg[i] - c : c - model.lbg[i];
      if (room > tolerance && std::abs(point.lam[i]) * std::min(room, unit) > allowed) return false;
    }
    return true;
  }

  // After within(): whether row i's violation, however small, is more than this share of its own terms.
  bool unbalanced(int i, double share, const Model& model, const Point& point) const {
    return model.is_hard(i) && model.violation(i, point.g[i]) > share * terms_[i] + resolution(i);
  }
  // The least violation that the variables' units let a step see.
  double resolution(int i) const { return resolution_[i]; }

 private:
  static constexpr double kRounding = 16 * kEpsilon, kShortStep = 1e-3, kVanishing = 1e-7;
  // A bound farther away than this, in the variable's units, has no multiplier.
  static constexpr double kNear = 1e-5;

  double room_downhill(const Model& model, const Point& point, int j) const {
    return slope[j] > 0 ? point.x[j] - model.lbx[j] : model.ubx[j] - point.x[j];
  }

  // A soft row may stay violated once its multiplier has reached its weight.
  static double unpaid_violation(const Model& model, const Point& point, int i) {
    const double paid = point.g[i] > model.ubg[i] ? point.lam[i] : -point.lam[i];
    return model.violation(i, point.g[i]) * clip(1 - paid / model.soft[i], 0, 1);
  }

  // Σ |H| × unit and Σ |H| × |x| by rows, in the user's units, from the latest Hessian.
  void measure_curvature(const Scaling& scaling, const Qp& qp, const Point& point) {
    std::fill(curvature_.begin(), curvature_.end(), 0.0);
    std::fill(stiffness_.begin(), stiffness_.end(), 0.0);
    for (int j = 0; j < qp.n; ++j) relative_[j] = std::abs(point.x[j]) / scaling.variable[j];
    for (int k = 0; k < qp.layout.low_rank_offset; ++k) {
      const int i = qp.layout.row[k], j = qp.layout.column[k];
      if (i < 0) continue;
      const double size = std::abs(qp.hessian_values()[k]);
      curvature_[i] += size, stiffness_[i] += size * relative_[j];
      if (i != j) curvature_[j] += size, stiffness_[j] += size * relative_[i];
    }
    for (int j = 0; j < qp.n; ++j) {
      const double unit = 1 / (scaling.cost * scaling.variable[j]);
      curvature_[j] *= unit, stiffness_[j] *= unit;
    }
  }

  double size_ = 1;
  Vector curvature_, stiffness_, relative_, terms_, resolution_;
};

}  // namespace penalty
