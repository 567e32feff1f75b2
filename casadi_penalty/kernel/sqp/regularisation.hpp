// The two proximal terms that keep steps sane far from a solution. Both vanish with D.
#pragma once

#include "sqp/iterate.hpp"

namespace penalty {

// A multiple of the identity added to H, which acts as a trust region.
class LevenbergMarquardt {
 public:
  // `maratos` says that θ may cut a short step that is good, so that such a cut says nothing of H.
  LevenbergMarquardt(Iterate& iterate, bool maratos)
      : iterate_(iterate), qp_(iterate.qp), maratos_(maratos) {}

  void restart(bool cautious) {
    cautious_ = cautious, was_cut_ = false, cost_scale_ = iterate_.scaling.cost;
    const bool blind = iterate_.model.hessian_entries && iterate_.hessian_size() == 0 && !iterate_.continues;
    if (cautious)
      qp_.damping = tuning.cautious_damping;
    else if (blind && !iterate_.is_square())  // no cost can change the step of a square system
      qp_.damping = tuning.blind_damping;
  }

  // Fade after a full step. After one was cut, aim the next at a few times what was kept.
  void after_step(double length) {
    const Step& step = qp_.step;
    double& damping = qp_.damping;
    if (length == 1) {
      // Below its least, steps along flat directions would outrun the linearised constraints.
      const bool feasible = iterate_.residuals.largest_violation <= iterate_.tol;
      const bool holds = feasible && qp_.damping_holds();
      if (holds || damping > tuning.least_damping) {
        damping = was_cut_ || cautious_ ? damping / tuning.first_fade
                                        : std::min(damping / tuning.fade, iterate_.residuals.kkt);
        damping = std::max(damping, std::pow(tuning.least_damping, holds ? 3 : 1));
      }
      was_cut_ = false;
    } else if (!maratos_ || step.norm > 1) {
      const double aim = std::exchange(was_cut_, true) ? tuning.aim : tuning.first_aim;
      const double curvature = std::max(step.curvature / step.square, damping);
      damping = std::min(tuning.most_damping, damping + curvature * std::max(aim / length - 1, 0.0));
    }
    // The term must not grow when the cost's unit does.
    const double change = iterate_.scaling.cost / std::exchange(cost_scale_, iterate_.scaling.cost);
    if (change < 1 && damping > tuning.negligible_damping)
      damping = std::max(tuning.negligible_damping, damping * change);
  }

 private:
  Iterate& iterate_;
  QpSolver& qp_;
  bool maratos_, cautious_ = false, was_cut_ = false;
  double cost_scale_ = 1;
};

// Stabilised SQP, which keeps the multipliers, and so H, from running wild. Dependent constraints leave λ
// free in the null space of ∇gᵀ, and linearisations far from feasibility ask for any λ at all. Each
// constraint is then shifted by δ (λ̃ - centre), with δ in proportion to D.
class DualRegularisation {
 public:
  explicit DualRegularisation(Iterate& iterate) : iterate_(iterate), qp_(iterate.qp) {}

  void restart(bool at_once) {
    on_ = at_once, weight_ = tuning.dual_weight, violation_ = kInfinity, waited_ = 0;
    if (on_) pose(false);
  }

  void after_step(double length) {
    const Step& step = qp_.step;
    if (!on_) {
      on_ =
          length <= tuning.wild_cut && step.multiplier > tuning.wild_multiplier * iterate_.scaling.cost_range;
      if (on_) pose(true);
      return;
    }
    if (step.initial_violation < violation_ / 2) violation_ = step.initial_violation, waited_ = 0;
    if (step.dual_violation > tuning.dual_kept * (step.initial_violation - step.violation)) {
      const bool holds_back =
          step.stationarity < iterate_.residuals.largest_violation || iterate_.point.f > cost_;
      if (holds_back || (waited_ += length == 1) >= tuning.dual_wait)
        weight_ = weight_ > tuning.least_dual_weight ? weight_ / tuning.dual_fade : 0, waited_ = 0;
    }
    // A long step that adds to the violation has sold the constraints for cost, and the next would sell more.
    if (step.norm > tuning.settled_step &&
        step.violation + step.dual_violation > tuning.dual_abuse * step.initial_violation)
      weight_ /= tuning.abused_fade;
    pose(false);
  }

 private:
  // The shifts add up along a chain of constraints, so together they are what a few would have.
  void pose(bool forget) {
    const double residual = std::min(1.0, iterate_.residuals.kkt);
    qp_.dual_regularisation =
        weight_ * residual / (iterate_.scaling.cost_range * std::max(1.0, qp_.m / tuning.few));
    const double memory = forget ? 0 : 1 - std::sqrt(residual);
    for (int i = 0; i < qp_.m; ++i) qp_.centre[i] = memory * iterate_.lam[i];
    cost_ = iterate_.point.f;
  }

  Iterate& iterate_;
  QpSolver& qp_;
  bool on_ = false;
  double weight_ = 0, cost_ = 0, violation_ = 0;
  int waited_ = 0;
};

class Regularisation {
 public:
  // The paper's own rule has no dual term.
  Regularisation(Iterate& iterate, bool maratos, bool dual)
      : qp_(iterate.qp), primal_(iterate, maratos), dual_(iterate), has_dual_(dual) {}

  void restart(bool cautious) { primal_.restart(cautious), dual_.restart(cautious && has_dual_); }

  void after_step(double length) {
    qp_.note_length(length);
    primal_.after_step(length);
    if (has_dual_) dual_.after_step(length);
  }

 private:
  QpSolver& qp_;
  LevenbergMarquardt primal_;
  DualRegularisation dual_;
  bool has_dual_;
};

}  // namespace penalty
