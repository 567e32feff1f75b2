// Sums over the rows that the merit function θ and its rules need, on the scaled problem.
#pragma once

#include "sqp/iterate.hpp"

namespace penalty {

// What the subproblem's solution d promises.
struct Step {
  double norm;        // ‖d‖∞
  double pull;        // ‖Hd‖∞, which is the error in stationarity
  double square;      // dᵀd
  double curvature;   // dᵀHd
  double before;      // the summed violation of the hard rows at d = 0
  double violation;   // of the linearised hard rows, summed
  double decrease;    // of the subproblem's own objective, but for ½ dᵀHd
  double multiplier;  // ‖λ̃‖∞ over the hard rows
  double given;       // what the stabiliser adds to that
  double scale;       // the smaller of the problem's slopes and its curvature, up to 1
  int relaxed;        // hard rows that stay violated, with their multipliers at the limit
  bool doubtful;      // whether some constraint is active with no multiplier to speak of
};

class Merit {
 public:
  Vector p, r;
  // 0 while only feasibility is sought.
  double cost_weight = 1;

  explicit Merit(Iterate& iterate)
      : p(iterate.qp.m), r(iterate.qp.m), iterate_(iterate), qp_(iterate.qp), low_(qp_.m), high_(qp_.m) {}

  // Pose (3.2) with p = 0 and r = limit, or with the present p and r.
  void confine(double limit) {
    limit_ = limit;
    for (int i = 0; i < qp_.m; ++i) {
      qp_.high[i] = iterate_.model.is_hard(i) ? limit * iterate_.price[i] : weight(i);
      qp_.low[i] = -qp_.high[i];
    }
  }
  void confine_to_penalty() {
    limit_ = kInfinity;
    set_slopes();
    qp_.low = low_, qp_.high = high_;
  }

  Step measure_step() const {
    const Solution& s = qp_.solution;
    Step step{};
    step.norm = max_norm(s.d), step.pull = max_norm(s.curved);
    step.square = dot(s.d, s.d), step.curvature = dot(s.d, s.curved);
    step.decrease = -dot(qp_.gradient, s.d);
    for (int i = 0; i < qp_.m; ++i) {
      const double lower = qp_.row_lower[i], upper = qp_.row_upper[i];
      step.decrease += row_penalty(start(i), lower, upper, qp_.low[i], qp_.high[i]) -
                       row_penalty(s.rows[i], lower, upper, qp_.low[i], qp_.high[i]);
      step.doubtful |= s.row[i] != kInside && lower < upper && std::abs(s.lam[i]) < kWeak;
      if (!iterate_.model.is_hard(i)) continue;
      step.before += iterate_.price[i] * std::abs(qp_.value[i] - clip(qp_.value[i], lower, upper));
      step.violation += iterate_.price[i] * std::abs(s.rows[i] - clip(s.rows[i], lower, upper));
      if (qp_.stabiliser > 0) {
        const double c = s.rows[i] + give(i);
        step.given += iterate_.price[i] * std::abs(c - clip(c, lower, upper));
      }
      step.multiplier = std::max(step.multiplier, std::abs(s.lam[i]) / iterate_.price[i]);
      step.relaxed += std::abs(s.row[i]) == 2 && s.row[i] * s.lam[i] != 0;
    }
    if (qp_.stabiliser > 0) step.given = std::max(step.given - step.violation, 0.0);
    for (int j = 0; j < qp_.n; ++j) step.doubtful |= s.variable[j] != kInside && std::abs(s.slope[j]) < kWeak;
    const double slope = std::max(max_norm(qp_.gradient), step.multiplier);
    step.scale = std::min({1.0, slope > 0 ? slope : 1.0, std::max(iterate_.hessian_size(), kFlat)});
    return step;
  }

  // p ← share × λ̃
  void set_p(double share) {
    for (int i = 0; i < qp_.m; ++i) p[i] = share * qp_.solution.lam[i];
  }
  void set_r(double value) { std::fill(r.begin(), r.end(), value); }
  void set_unscaled_r(double value) {
    for (int i = 0; i < qp_.m; ++i) r[i] = value / iterate_.scaling.multiplier_unit(i);
  }

  // r ← max(keep × r, factor × max(|λ̃ - p|, |λ̃ - λ|) + least), row by row.
  void raise_r(double keep, double factor, double least) {
    for (int i = 0; i < qp_.m; ++i) {
      const double wanted = qp_.solution.lam[i];
      const double gap = std::max(std::abs(wanted - p[i]), std::abs(wanted - iterate_.lam[i]));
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

  // In the user's units: the largest r, and the larger of ‖λ - p‖∞ before and after the step.
  std::pair<double, double> report() const {
    double largest = 0, gap = 0;
    for (int i = 0; i < qp_.m; ++i) {
      largest = std::max(largest, r[i] * iterate_.scaling.row[i]);
      const double farthest =
          std::max(std::abs(qp_.solution.lam[i] - p[i]), std::abs(iterate_.lam[i] - p[i]));
      gap = std::max(gap, farthest * iterate_.scaling.row[i]);
    }
    return {largest / iterate_.scaling.cost, gap / iterate_.scaling.cost};
  }

  // Fix θ for a line search. Returns the rounding error to expect in it.
  double prepare() {
    set_slopes();
    double size = std::abs(cost_weight * iterate_.point.f * iterate_.scaling.cost);
    at_start_ = 0;
    for (int i = 0; i < qp_.m; ++i) {
      const double term = penalty(i, start(i));
      at_start_ += term;
      if (term != 0 || qp_.solution.row[i] != kInside)
        size += std::max(-low_[i], high_[i]) * (1 + std::abs(qp_.value[i]));
    }
    return 8 * kEpsilon * size;
  }

  // θ(trial point) - θ(x); NaN where a value is not finite.
  double actual_change() const {
    if (!iterate_.values_finite()) return std::nan("");
    double sum = 0;
    for (int i = 0; i < qp_.m; ++i)
      sum += penalty(i, iterate_.model.g[i] * iterate_.scaling.row[i] - give(i));
    return cost_weight * (*iterate_.model.f - iterate_.point.f) * iterate_.scaling.cost + (sum - at_start_);
  }

  // θ̃(x + length × d) - θ(x), with f and g linearised.
  double predicted_change(double length) const {
    double sum = 0;
    for (int i = 0; i < qp_.m; ++i) sum += penalty(i, start(i) + length * (qp_.solution.rows[i] - start(i)));
    return length * dot(qp_.gradient, qp_.solution.d) + (sum - at_start_);
  }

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
  // A scaled multiplier below the first is as good as 0, and H counts as no flatter than the second.
  static constexpr double kWeak = 1e-6, kFlat = 1e-4;

  // A stabilised step is the ordinary one for rows that are shifted by their give, so θ is that of those
  // rows.
  double give(int i) const { return qp_.give(i, qp_.solution.lam[i]); }
  double start(int i) const { return qp_.value[i] - give(i); }
  double weight(int i) const { return iterate_.model.soft[i] / iterate_.scaling.multiplier_unit(i); }
  double penalty(int i, double c) const {
    return row_penalty(c, qp_.row_lower[i], qp_.row_upper[i], low_[i], high_[i]);
  }

  void set_slopes() {
    for (int i = 0; i < qp_.m; ++i) {
      low_[i] = p[i] - r[i], high_[i] = p[i] + r[i];
      // θ must not fall without end along a row's open side.
      if (qp_.row_upper[i] == kInfinity) low_[i] = std::min(low_[i], 0.0);
      if (qp_.row_lower[i] == -kInfinity) high_[i] = std::max(high_[i], 0.0);
      const double most = iterate_.model.is_hard(i) ? limit_ * iterate_.price[i] : weight(i);
      low_[i] = clip(low_[i], -most, most), high_[i] = clip(high_[i], -most, most);
    }
  }

  Iterate& iterate_;
  QpSolver& qp_;
  Vector low_, high_;
  double at_start_ = 0, limit_ = kInfinity;
};

}  // namespace penalty
