// The stopping test: what the current iterate is.
#pragma once

#include "sqp/iterate.hpp"

namespace penalty {

// The numbers of Kind in sqp/outcome.py.
enum class Kind { kOther, kAcceptable, kStationary, kUnbounded, kInfeasible, kUndefined };

// Limits in the user's own units, as IPOPT has them beside its relative tolerance.
struct AbsoluteLimits {
  double violation, stationarity, complementarity;
};

// The options that say when a run ends, but for `tol`, which is the iterate's.
struct Tolerances {
  AbsoluteLimits solved, acceptable;
  double acceptable_tol, acceptable_cost_change, diverging;
};

// Each test takes a `probe`, which evaluates the constraints at the trial point. Few points need it.
class StoppingTest {
 public:
  StoppingTest(Iterate& iterate, const Tolerances& tolerances)
      : iterate_(iterate),
        model_(iterate.model),
        qp_(iterate.qp),
        scaling_(iterate.scaling),
        point_(iterate.point),
        residuals_(iterate.residuals),
        tolerances_(tolerances),
        peak_(qp_.n),
        terms_(qp_.m),
        resolution_(qp_.m) {}

  // A run starts at the iterate.
  void restart() {
    x_limit_ = tolerances_.diverging;
    if (x_limit_ == kInfinity) x_limit_ = tuning.divergence * std::max(1.0, max_norm(point_.x));
    last_f_ = kInfinity;
    f_limit_ = point_.f - tuning.divergence * std::max({1.0, std::abs(point_.f), 1 / scaling_.cost});
    std::fill(peak_.begin(), peak_.end(), 0.0);
    std::fill(cost_peak_.begin(), cost_peak_.end(), 0.0);
    std::fill(reach_.begin(), reach_.end(), 0.0);
    peak_cost_terms_ = gradient_ = 0;
  }

  // Judge the iterate that a step of this length and scaled size led to.
  template <class Probe>
  Kind judge(double length, double moved, const Probe& probe) {
    const double tol = iterate_.tol;
    note_sizes();
    settled_ = length == 1 && moved <= tol && qp_.proximal <= tuning.newton_damping;
    const auto passes = [&](double tolerance, const AbsoluteLimits& limits) {
      return is_near(std::max(tuning.rounding_cap * tol, tolerance), limits) &&
             holds_entrywise(tolerance, moved > tuning.travelling) &&
             holds_in_any_units(share_of_terms(tolerance), probe);
    };
    const double change = std::abs(point_.f - std::exchange(last_f_, point_.f));
    if (passes(tol, tolerances_.solved)) return Kind::kStationary;
    // A small residual in poor units is no sign of a solution while only the damping keeps the cost from
    // falling.
    const bool is_held_back =
        moved > tuning.travelling && qp_.damping_holds() && change > tol * moved * cost_terms_;
    if (!is_held_back && change <= tolerances_.acceptable_cost_change * std::max(1.0, std::abs(point_.f)) &&
        passes(tolerances_.acceptable_tol, tolerances_.acceptable))
      return Kind::kAcceptable;
    return point_.f < f_limit_ || max_norm(point_.x) > x_limit_ ? Kind::kUnbounded : Kind::kOther;
  }

  // Judge an iterate that no step improves. Noise in the model may keep single entries above their tolerance,
  // so it is enough that the largest residuals meet it, and that each entry has half the digits.
  template <class Probe>
  Kind judge_stall(const Probe& probe) {
    const double tol = iterate_.tol;
    // Without H the cost's unit is its gradient, which at a solution is noise.
    const double residual = model_.hessian_entries ? residuals_.kkt : residuals_.violation;
    if (residual > std::max(tuning.close, tol))
      return minimises_violation(tuning.close) ? Kind::kInfeasible : Kind::kOther;
    if (is_near(settled_ ? tuning.rounding_cap * tol : tol, tolerances_.solved) &&
        holds_in_any_units(std::sqrt(tol), probe))
      return Kind::kStationary;
    const double loose = tolerances_.acceptable_tol;
    const bool acceptable =
        is_near(loose, tolerances_.acceptable) && holds_in_any_units(std::sqrt(loose), probe);
    return acceptable ? Kind::kAcceptable : Kind::kOther;
  }

  // Whether the subproblem's solution shows the violation to be positive, and stationary to this share.
  bool minimises_violation(double share) const {
    const Step& step = qp_.step;
    const double violation = step.initial_violation, tol = iterate_.tol;
    return step.elastic > 0 && violation - step.violation <= share / 10 * violation &&
           (!is_feasible(tol, tolerances_.solved) || violation > std::max(tuning.close, tol)) &&
           std::max(max_norm(qp_.gradient), step.stationarity) <= share * step.multiplier;
  }

 private:
  static double share_of_terms(double tolerance) {
    return std::min(tuning.rounding_cap * tolerance, std::sqrt(tolerance));
  }

  bool is_feasible(double tolerance, const AbsoluteLimits& limits) const {
    return residuals_.relative_primal <= tolerance && residuals_.primal <= limits.violation;
  }
  bool is_near(double tolerance, const AbsoluteLimits& limits) {
    return residuals_.relative_dual <= tolerance && is_feasible(tolerance, limits) &&
           residuals_.dual <= limits.stationarity &&
           (limits.complementarity == kInfinity || complementarity() <= limits.complementarity);
  }

  // The largest product of a multiplier and the distance to its limit, beyond that distance's rounding error.
  double complementarity() {
    measure_terms();
    double largest = 0;
    for (int j = 0; j < qp_.n; ++j)
      if (point_.lam_x[j] != 0)
        largest = std::max(largest, std::abs(point_.lam_x[j]) * residuals_.room_downhill(model_, point_, j));
    for (int i = 0; i < qp_.m; ++i) {
      if (point_.lam[i] == 0 || model_.lbg[i] == model_.ubg[i]) continue;
      const double rounding = 4 * kEpsilon * (terms_[i] + std::abs(point_.g[i]));
      largest =
          std::max(largest, std::abs(point_.lam[i]) * (Residuals::room_of_row(model_, point_, i) - rounding));
    }
    return largest;
  }

  // Where all of an entry's terms vanish at the solution, their sizes on the way there are all that is left.
  void note_sizes() {
    last_gradient_ = std::exchange(gradient_, 0);
    cost_terms_ = 0, measured_ = curved_ = false;
    for (int j = 0; j < qp_.n; ++j) {
      const double size = std::abs(model_.gradient[j]);
      cost_peak_[j] = std::max(cost_peak_[j], size);
      peak_[j] = std::max({peak_[j], size, std::abs(residuals_.slope[j])});
      reach_[j] = std::max(reach_[j], std::abs(point_.x[j]));
      cost_terms_ += size * std::abs(point_.x[j]);
      gradient_ = std::max(gradient_, size * scaling_.variable[j]);
    }
    peak_cost_terms_ = std::max(peak_cost_terms_, cost_terms_);
  }

  // Σ|∂g/∂x · x| by constraints, and Σ|∂g/∂x · λ| by variables.
  void measure_terms() {
    if (std::exchange(measured_, true)) return;
    std::fill(terms_.begin(), terms_.end(), 0.0);
    std::fill(resolution_.begin(), resolution_.end(), 0.0);
    for (int j = 0; j < qp_.n; ++j) {
      // A bound such as 1e-12 stands for 0, and no step can remove what it adds to a constraint.
      const double x = std::abs(point_.x[j]);
      const bool for_zero =
          x <= iterate_.tol && (point_.x[j] == model_.lbx[j] || point_.x[j] == model_.ubx[j]);
      const double grain = 4 * kEpsilon * scaling_.variable[j] + (for_zero ? 2 * x : 0);
      forces_[j] = 0;
      for (int k = qp_.jacobian.start[j], end = qp_.jacobian.start[j + 1]; k < end; ++k) {
        const int i = qp_.jacobian.row[k];
        const double size = std::abs(model_.jacobian[k]);
        forces_[j] += size * std::abs(point_.lam[i]);
        terms_[i] += size * x, resolution_[i] += size * grain;
      }
    }
  }

  // Σ|H · x| for one variable: the terms inside its derivative. The pass over H waits until one needs it.
  double curvature_terms(int variable) {
    Vector& sums = iterate_.curvature_terms;
    if (std::exchange(curved_, true) || !model_.hessian_entries) return sums[variable];
    std::fill(sums.begin(), sums.end(), 0.0);
    std::fill(diagonal_.begin(), diagonal_.end(), 0.0);
    const Vector& unit = scaling_.variable;
    for (int k = 0; k < qp_.layout.low_rank_offset; ++k) {
      const int i = qp_.layout.row[k], j = qp_.layout.column[k];
      if (i < 0) continue;
      const double size = std::abs(qp_.hessian_values()[k]) / (scaling_.cost * unit[i] * unit[j]);
      sums[i] += size * std::abs(point_.x[j]);
      if (i == j)
        diagonal_[j] += size;
      else
        sums[j] += size * std::abs(point_.x[i]);
    }
    return sums[variable];
  }

  // The part of a variable's Σ|∂g/∂x · λ| from rows whose terms, at their multipliers, are nothing to the
  // cost.
  double idle_forces(int j) const {
    const double nothing = share_of_terms(iterate_.tol) * peak_cost_terms_;
    double sum = 0;
    for (int k = qp_.jacobian.start[j], end = qp_.jacobian.start[j + 1]; k < end; ++k) {
      const double lam = std::abs(point_.lam[qp_.jacobian.row[k]]);
      if (lam * terms_[qp_.jacobian.row[k]] <= nothing) sum += lam * std::abs(model_.jacobian[k]);
    }
    return sum;
  }

  // To `tol` in the solver's units, entry by entry, so that neither a tiny cost nor a huge entry elsewhere
  // can hide an error. Each is allowed the rounding error of its own terms.
  bool holds_entrywise(double tol, bool travelling) {
    measure_terms();
    // While the steps are still long, only the cost's present size excuses a residual, not that at the start.
    double cost_size = scaling_.cost_size > 0 ? scaling_.cost_size : 1;
    if (travelling) cost_size = clip(1 / scaling_.cost, 1e-7 * std::min(cost_size, 1.0), cost_size);
    const double rounding = tuning.rounding * kEpsilon;
    for (int j = 0; j < qp_.n; ++j) {
      const double unit = scaling_.variable[j], reach = std::min(unit, std::max(1.0, std::abs(point_.x[j])));
      const double share = point_.lam_x[j] == 0 ? 1 : residuals_.room_downhill(model_, point_, j) / reach;
      const double size = std::max({std::min(1.0, cost_size / unit), std::abs(model_.gradient[j]),
                                    std::min(forces_[j], residuals_.gradient_size)});
      const double excess = std::abs(residuals_.slope[j]) * share - tol * size - rounding * forces_[j];
      if (excess > 0 && excess > rounding * curvature_terms(j)) return false;
    }
    const double allowed = tol * std::min(cost_size, std::max(1.0, 1 / scaling_.cost));
    for (int i = 0; i < qp_.m; ++i) {
      const double c = point_.g[i], unit = 1 / scaling_.row[i];
      const double tolerance = tol * std::max(std::abs(c), std::min(1.0, unit)) + rounding * terms_[i];
      const double outside =
          model_.is_hard(i) ? model_.violation(i, c) : Residuals::unpaid_violation(model_, point_, i);
      const double room = Residuals::room_of_row(model_, point_, i);
      if (outside > tolerance) return false;
      if (room > tolerance && std::abs(point_.lam[i]) * std::min(room, unit) > allowed) return false;
    }
    return true;
  }

  // The solver's units are guesses, and a variable that starts at 0 gives no hint. So each residual must also
  // be at most this share of its own terms, which no change of units alters: a componentwise backward error.
  template <class Probe>
  bool holds_in_any_units(double share, const Probe& probe) {
    measure_terms();
    const double noise = 4 * kEpsilon * std::max(gradient_, last_gradient_);
    const double gap = std::max({share * cost_terms_, 4 * kEpsilon * peak_cost_terms_, noise});
    for (int j = 0; j < qp_.n; ++j) {
      const double slope = std::abs(residuals_.slope[j]), room = residuals_.room_downhill(model_, point_, j);
      const double excess = slope - share * (std::abs(model_.gradient[j]) + forces_[j]);
      if (excess <= 0 || slope * room <= gap || room <= share * std::abs(point_.x[j])) continue;
      if (slope * scaling_.variable[j] <= noise || excess <= share * curvature_terms(j)) continue;
      // Wild multipliers inflate the peak, so the cost's own counts where it has one. So does a far start: it
      // counts in full only if the multipliers at fault are as good as 0, or if Newton's step is short beside
      // the way that the variable has come.
      const bool in_cost = model_.gradient[j] != 0;
      const bool arrived =
          (!in_cost && excess <= idle_forces(j)) || slope <= tuning.arrived * diagonal_[j] * reach_[j];
      const double peak = in_cost ? cost_peak_[j] : peak_[j];
      if (slope > peak * (arrived ? share : std::pow(share_of_terms(iterate_.tol), 2))) return false;
    }
    const auto exceeds = [&](int i, double error) { return error > share * terms_[i] + resolution_[i]; };
    const auto unbalanced = [&](int i) {
      return model_.is_hard(i) && exceeds(i, model_.violation(i, point_.g[i]));
    };
    bool any = false;
    for (int i = 0; i < qp_.m; ++i) {
      const double room = Residuals::room_of_row(model_, point_, i);
      if (point_.lam[i] != 0 && exceeds(i, room) && std::abs(point_.lam[i]) * room > gap) return false;
      any |= unbalanced(i);
    }
    if (!any) return true;
    // A constraint whose terms all tend to 0, as in x² = 0, is never small beside them. It is excused if it
    // is at its limit with 0 for each variable that is small beside its last step, or beside its unit.
    for (int j = 0; j < qp_.n; ++j) {
      const double size = std::abs(point_.x[j]) / scaling_.variable[j];
      const bool vanishing = size <= std::max(tuning.vanishing * std::abs(qp_.solution.d[j]), iterate_.tol);
      model_.x[j] = vanishing ? clip(0, model_.lbx[j], model_.ubx[j]) : point_.x[j];
    }
    probe();
    for (int i = 0; i < qp_.m; ++i) {
      const double limit = clip(point_.g[i], model_.lbg[i], model_.ubg[i]);
      if (unbalanced(i) && !(std::abs(model_.g[i] - limit) <= resolution_[i])) return false;
    }
    return true;
  }

  Iterate& iterate_;
  const Model& model_;
  const QpSolver& qp_;
  const Scaling& scaling_;
  const Point& point_;
  const Residuals& residuals_;
  Tolerances tolerances_;
  double x_limit_ = kInfinity, f_limit_ = -kInfinity, last_f_ = 0;
  bool settled_ = false;  // whether Newton's step to the iterate was within the tolerance
  bool measured_ = false, curved_ = false;
  // Σ|∂f/∂x · x|, and its largest in this run; the largest scaled derivative, here and at the last iterate.
  double cost_terms_ = 0, peak_cost_terms_ = 0, gradient_ = 0, last_gradient_ = 0;
  // The largest that each derivative of the Lagrangian, and of the cost, has been in this run.
  Vector peak_, cost_peak_ = Vector(qp_.n);
  // By variables: the largest |x| in this run, Σ|∂g/∂x · λ|, and the diagonal of an exact H.
  Vector reach_ = Vector(qp_.n), forces_ = Vector(qp_.n), diagonal_ = Vector(qp_.n);
  // The last is the least violation that the variables' units let a step see.
  Vector terms_, resolution_;
};

}  // namespace penalty
