// Sums over the rows that the merit function θ and its rules need, on the scaled problem.
#pragma once

#include "sqp/iterate.hpp"

namespace penalty {

class Merit {
 public:
  Vector p, r;
  // 0 while only feasibility is sought.
  double cost_weight = 1;
  // From prepare(): the rounding error to expect in θ and, in the user's units, the largest r and the larger
  // of ‖λ - p‖∞ before and after the step.
  double noise = 0, largest_r = 0, largest_gap = 0;

  explicit Merit(Iterate& iterate)
      : p(iterate.qp.m), r(iterate.qp.m), iterate_(iterate), qp_(iterate.qp), low_(qp_.m), high_(qp_.m) {}

  // Pose (3.2) with the present p and r, which no R limits.
  void pose() {
    qp_.penalty = kInfinity;
    set_slopes();
    qp_.low = low_, qp_.high = high_;
  }

  // The smaller of the problem's slopes and its curvature along the step, up to 1, shared out among the
  // constraints.
  double scale() const {
    const Step& step = qp_.step;
    const double slope = std::max(max_norm(qp_.gradient), step.multiplier);
    const double curvature = step.square > 0 ? std::abs(step.curvature) / step.square : 1;
    return std::min({1.0, slope > 0 ? slope : 1.0, curvature}) / std::max(1.0, qp_.m / tuning.few);
  }

  // p ← share × λ̃
  void set_p(double share) {
    for (int i = 0; i < qp_.m; ++i) p[i] = share * qp_.solution.lam[i];
  }
  void set_r(double value) { std::fill(r.begin(), r.end(), value); }
  void set_unscaled_r(double value) {
    for (int i = 0; i < qp_.m; ++i) r[i] = value / iterate_.scaling.multiplier_unit(i);
  }

  // r ← max(keep × r, factor × max(|λ̃ - p|, |λ̃ - λ|) + least), constraint by constraint.
  void raise_r(double keep, double factor, double least) {
    for (int i = 0; i < qp_.m; ++i) {
      const double wanted = qp_.solution.lam[i];
      const double gap =
          std::max(std::abs(wanted - p[i]), tuning.multiplier_change * std::abs(wanted - iterate_.lam[i]));
      r[i] = std::max(keep * r[i], factor * gap + least);
    }
  }

  // ‖λ̃ - p‖∞ in the user's units, for the iterate's λ̃.
  double multiplier_gap() const {
    double gap = 0;
    for (int i = 0; i < qp_.m; ++i)
      gap = std::max(gap, std::abs(iterate_.lam[i] - p[i]) * iterate_.scaling.multiplier_unit(i));
    return gap;
  }

  // Fix θ for a line search. Returns the decrease that θ̃ predicts for the full step, beyond rounding.
  double prepare() {
    set_slopes();
    double size = std::abs(cost_weight * iterate_.point.f * iterate_.scaling.cost);
    at_start_ = largest_r = largest_gap = 0;
    for (int i = 0; i < qp_.m; ++i) {
      const double term = penalty(i, start(i)), unit = iterate_.scaling.multiplier_unit(i);
      at_start_ += term;
      if (term != 0 || qp_.solution.row[i] != kInside)
        size += std::max(-low_[i], high_[i]) * (1 + std::abs(qp_.value[i]));
      const double gap = std::max(std::abs(qp_.solution.lam[i] - p[i]), std::abs(iterate_.lam[i] - p[i]));
      largest_r = std::max(largest_r, r[i] * unit), largest_gap = std::max(largest_gap, gap * unit);
    }
    noise = 8 * kEpsilon * size;
    at_full_step_ = linear_change(1);
    return noise - at_full_step_;
  }

  // θ(trial point) - θ(x), less its rounding error; NaN where a value is not finite.
  double actual_change() const {
    if (!iterate_.values_finite()) return std::nan("");
    double sum = 0;
    for (int i = 0; i < qp_.m; ++i)
      sum += penalty(i, iterate_.model.g[i] * iterate_.scaling.row[i] - shift(i));
    return cost_weight * (*iterate_.model.f - iterate_.point.f) * iterate_.scaling.cost + (sum - at_start_) -
           noise;
  }

  // θ̃(x + length × d) - θ(x), with f and g linearised.
  double predicted_change(double length) const { return length == 1 ? at_full_step_ : linear_change(length); }

  // The summed violation of the hard rows at the trial point.
  double trial_violation() const {
    double sum = 0;
    for (int i = 0; i < qp_.m; ++i)
      if (iterate_.model.is_hard(i))
        sum += iterate_.model.violation(i, iterate_.model.g[i]) * iterate_.scaling.row[i];
    return sum;
  }
  // Whether that is at most `factor` times the present one, or 1, or a hundredth for each row.
  bool trial_violation_within(double factor) const {
    return trial_violation() <= factor * std::max({iterate_.residuals.violation, 1.0, 0.01 * qp_.m});
  }

 private:
  double linear_change(double length) const {
    double sum = 0;
    for (int i = 0; i < qp_.m; ++i) sum += penalty(i, start(i) + length * (qp_.solution.rows[i] - start(i)));
    return length * dot(qp_.gradient, qp_.solution.d) + (sum - at_start_);
  }

  // A stabilised step is the ordinary one for shifted constraints, so θ is that of those constraints.
  double shift(int i) const { return qp_.dual_shift(i, qp_.solution.lam[i]); }
  double start(int i) const { return qp_.value[i] - shift(i); }
  double penalty(int i, double c) const {
    return row_penalty(c, qp_.row_lower[i], qp_.row_upper[i], low_[i], high_[i]);
  }

  void set_slopes() {
    for (int i = 0; i < qp_.m; ++i) {
      low_[i] = p[i] - r[i], high_[i] = p[i] + r[i];
      // θ must not fall without end along a row's open side.
      if (qp_.row_upper[i] == kInfinity) low_[i] = std::min(low_[i], 0.0);
      if (qp_.row_lower[i] == -kInfinity) high_[i] = std::max(high_[i], 0.0);
      const double most = qp_.highest_slope(i, qp_.penalty);
      low_[i] = clip(low_[i], -most, most), high_[i] = clip(high_[i], -most, most);
    }
  }

  Iterate& iterate_;
  QpSolver& qp_;
  Vector low_, high_;
  double at_start_ = 0, at_full_step_ = 0;
};

}  // namespace penalty
