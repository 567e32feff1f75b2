// Subproblem (3.2) with its policy: the order of the methods, inertia correction, and the steering of R.
// Algorithm 1 and the real-time iteration both solve it through this class.
#pragma once

#include "qp/active_set.hpp"
#include "qp/interior_point.hpp"
#include "qp/step.hpp"

namespace penalty {

// What the policy needs to know of the iterate, on the scaled problem.
struct Situation {
  double kkt_residual = 1, violation = 0;  // D, and the largest violation
  double cost_range = 1, cost_scale = 1;   // see Scaling
  double cost_size = 1, hessian_size = 0, multiplier_size = 0;
  bool rescaled = true;  // whether the units are new
};

class Subproblem : public Qp {
 public:
  Kkt kkt;
  Solution solution;
  Step step;  // of `solution`
  Situation situation;
  // R, the penalty on the hard constraints, and whether the latest solve changed the function that it
  // defines.
  double penalty = tuning.first_penalty;
  bool penalty_changed = true;
  // The Levenberg–Marquardt term. The caller sets it, and a failed method raises it.
  double damping = tuning.negligible_damping;
  // Of the latest solution: whether it proved H positive definite along the active constraints, and whether H
  // had to be convexified for it.
  bool proved_convex = false, convexified = false;
  // If not, an H that is indefinite along the constraints ends the solve, for the caller to offer another.
  bool may_convexify = true;
  // Adds this share of what clips H's negative eigenvalues, and returns whether it has any. Optional.
  std::function<bool(double)> clip_eigenvalues;

  Subproblem(Pattern jacobian_pattern, const Pattern& hessian_pattern, int largest_block, int memory,
             Means means)
      : Qp(std::move(jacobian_pattern), hessian_pattern, largest_block, memory),
        kkt(*this, std::move(means)),
        solution(n, m),
        active_set_(*this, kkt),
        interior_point_(*this, kkt) {}
  Subproblem(const Subproblem&) = delete;

  // Serve a real-time iteration, which has no line search and wants its one step exact. Order the matrix,
  // with the present values as its sample, and take all the memory that solving needs. See
  // InteriorPoint::reserve and Ldl::reserve for the arguments and the result.
  double* make_real_time(int corners, int bounds, size_t spare = 0) {
    real_time_ = true, kkt.inequality_regularisation = tuning.dependent_rows;
    kkt.prepare();
    double* room = kkt.reserve(spare);
    active_set_.make_real_time();
    interior_point_.reserve(corners, bounds);
    return room;
  }

  // Forget the earlier subproblems. Call it once the first is posed.
  void restart() {
    has_inequalities_ = false;
    const auto note = [&](double low, double high) {
      has_inequalities_ |= low < high && (low > -kInfinity || high < kInfinity);
    };
    for (int j = 0; j < n; ++j) note(lower[j], upper[j]);
    for (int i = 0; i < m; ++i) note(row_lower[i], row_upper[i]);
    damping = tuning.negligible_damping;
    clip_share_ = 1, last_shift_ = gain_ = gain_residual_ = 0;
    settled_ = true, elastic_ = factored_ = proved_convex = convexified = false;
  }

  // Factor for the active set in `solution` ahead of solve(). Fixed variables may get other values in
  // between.
  void anticipate() {
    use_true_hessian();
    confine(penalty);
    factored_ = active_set_.start(solution);
  }

  // Solve with p = 0 and r = R. If the factorisations run out, `solution` is the best that was reached.
  Outcome solve(int most_factorisations = INT_MAX / 2) {
    penalty_changed = situation.rescaled;
    if (penalty_changed) {
      // Breaking a hard constraint must cost more than breaking all the soft ones.
      double held = situation.multiplier_size / (elastic_ ? tuning.penalty_margin : 1), softs = 0;
      for (int i = 0; i < m; ++i) softs += is_hard(i) ? 0 : soft[i];
      penalty = std::max(tuning.first_penalty * situation.cost_range,
                         tuning.penalty_margin * std::max(held, softs));
    }
    // A cold start on its bounds has dependent constraints, which are dear to factor and say nothing.
    if (relinearises() && situation.multiplier_size == 0 && holds_too_many()) settled_ = false;
    kkt.limit = kkt.factorisations + most_factorisations;
    confine(penalty);
    const Outcome outcome = try_methods();
    if (outcome != Outcome::kSolved) return outcome;
    may_convexify = true;
    steer();
    if (std::exchange(elastic_, step.elastic > 0) != (step.elastic > 0)) penalty_changed = true;
    if (!elastic_) penalty = std::max(penalty, 2 * step.multiplier);
    return outcome;
  }

  // Solve with the slopes `low` and `high` as they stand, which is (3.2) for a given p and r.
  Outcome solve_as_posed() {
    kkt.limit = INT_MAX;
    return try_methods();
  }

  // Learn from the share of the step that was taken. Clipping a block adds far more curvature than the
  // constrained problem lacks, which would make convergence linear, so its share falls after each full step.
  void note_length(double length) {
    settled_ |= length * step.norm < tuning.settled_step;
    if (length < 1)
      clip_share_ = std::min(1.0, clip_share_ * tuning.clip_factor);
    else if (clip_share_ > tuning.least_clip)
      clip_share_ /= tuning.clip_factor;
  }

  // Whether the Levenberg–Marquardt term held the latest step back.
  bool damping_holds() const {
    return step.curvature > 0 && damping * step.square > tuning.holding_share * step.curvature;
  }

  // The multipliers' limits for a penalty of R.
  void confine(double limit) {
    for (int i = 0; i < m; ++i) low[i] = -(high[i] = vacuous[i] ? 0 : highest_slope(i, limit));
  }

 protected:
  void use_true_hessian() {
    if (std::exchange(clipped_, false)) clip_eigenvalues(0);
    shift = 0, proximal = damping;
  }

  ActiveSet active_set_;
  InteriorPoint interior_point_;
  bool clipped_ = false;

 private:
  bool is_small() const { return n + m < tuning.small_size; }
  // Whether a few interior-point steps on each linearisation serve better than solving it.
  bool relinearises() const { return interior_point_.is_large() && !real_time_; }

  bool holds_too_many() const {
    const auto held = [](const List<Place>& places) {
      return std::count_if(places.begin(), places.end(), [](Place place) { return std::abs(place) == 1; });
    };
    return held(solution.variable) + held(solution.row) > n;
  }

  // Multiply R when an elastic step does little for the violation, and again while that helps.
  void steer() {
    for (int raise = 0; raise < tuning.most_raises; ++raise) {
      const bool poor = step.elastic && step.violation > tuning.poor_progress * step.initial_violation;
      if (!poor || situation.cost_size < tuning.negligible_cost * penalty) return;
      const Step last = step;
      if (!real_time_) kept_ = solution;
      confine(tuning.penalty_margin * penalty);
      if (try_methods() != Outcome::kSolved) {
        if (!real_time_) solution = kept_;
        step = Step(*this, solution);
        return confine(penalty);
      }
      penalty *= tuning.penalty_margin, penalty_changed = true;
      const double progress = last.initial_violation - step.violation;
      const bool helped = last.violation - step.violation > tuning.clear_progress * progress;
      if (!helped && last.norm > tuning.stuck_step) return;
    }
  }

  // The active set and then the interior point, with the true H and then with more and more curvature.
  Outcome try_methods() {
    [[maybe_unused]] const FlushSubnormals guard;
    use_true_hessian();
    proved_convex = convexified = resumable_ = false;
    if (by_warm_start()) {
      proved_convex = damping <= tuning.negligible_damping && !step.degenerate;
      return Outcome::kSolved;
    }
    if (has_inequalities_ || outcome_ != Outcome::kWrongInertia) settled_ = is_small();
    if (!by_interior_point()) {
      if (kkt.is_spent()) return out_of_work();
      if (!may_convexify && outcome_ != Outcome::kGaveUp) return Outcome::kWrongInertia;
      convexify();
      // With nothing clipped, the same matrix would fail again.
      if (!clipped_ && outcome_ == Outcome::kWrongInertia && !correct_inertia()) return Outcome::kGaveUp;
      while (!by_warm_start() && !by_interior_point()) {
        if (kkt.is_spent()) return out_of_work();
        if (!correct_inertia()) return Outcome::kGaveUp;
      }
      if (shift > 0) last_shift_ = shift;
    }
    if (is_small() || step.norm < tuning.polished_step || real_time_) polish();
    return Outcome::kSolved;
  }

  Outcome out_of_work() {
    if (outcome_ != Outcome::kCapped) return Outcome::kGaveUp;
    step = Step(*this, solution);
    return Outcome::kCapped;
  }

  // Whether the method has succeeded, with (3.17): an indefinite model has other local minima.
  bool found_descent() {
    if (outcome_ != Outcome::kSolved) return false;
    step = Step(*this, solution);
    return real_time_ || step.decrease >= tuning.enough_descent * std::abs(step.curvature) ||
           step.norm < tuning.rounding_step ||
           (step.curvature >= 0 && situation.kkt_residual < tuning.rounding_step);
  }

  bool by_active_set(int steps) {
    const int swaps = tuning.most_swaps + (n + m) / tuning.size_a_swap;
    const bool ready = std::exchange(factored_, false) || (!kkt.is_spent() && active_set_.start(solution));
    outcome_ = ready ? active_set_.finish(solution, steps, swaps) : Outcome::kWrongInertia;
    return found_descent();
  }

  bool by_warm_start() {
    outcome_ = Outcome::kGaveUp;
    const double left = static_cast<double>(kkt.limit) - kkt.factorisations + factored_;
    return (settled_ || factored_ || !has_inequalities_) &&
           by_active_set(clip(tuning.warm_share * left, 1, tuning.warm_steps));
  }

  bool by_interior_point() {
    if (outcome_ == Outcome::kWrongInertia && !has_inequalities_) return false;  // the same matrix
    double forcing = forcing_term();
    const bool follows = relinearises() && solution.interior && !situation.rescaled;
    outcome_ = resumable_ ? interior_point_.resume(solution, forcing)
                          : interior_point_.solve(solution, first_gap(), forcing, follows);
    bool found = found_descent();
    // An exact solution has a decrease of at least dᵀHd, so with less it is worth being more exact.
    while (!found && outcome_ == Outcome::kSolved && forcing > tuning.tight_forcing &&
           (step.curvature >= 0 || step.decrease < step.curvature)) {
      outcome_ =
          interior_point_.resume(solution, forcing /= relinearises() ? tuning.large_tighter : tuning.tighter);
      found = found_descent();
    }
    resumable_ = outcome_ == Outcome::kWrongInertia;
    if (!resumable_)
      gain_ = outcome_ == Outcome::kSolved ? interior_point_.gained / situation.cost_scale : 0,
      gain_residual_ = situation.kkt_residual;
    return found;
  }

  double forcing_term() const {
    if (real_time_) return tuning.real_time_forcing;
    const double residual = situation.kkt_residual;
    double forcing = std::min(is_small() ? tuning.small_forcing : tuning.largest_forcing, residual);
    if (relinearises()) {
      const double error = std::min(residual, tuning.large_forcing * situation.violation);
      // With no cost to hold it, a loose step is all barrier.
      const double loosest = situation.cost_size > 0 ? tuning.loosest_forcing : 1;
      forcing = std::max(forcing, std::min(loosest, tuning.large_forcing * error));
    }
    return forcing;
  }

  // The warm start: a duality gap a little above what this step can be expected to gain.
  double first_gap() const {
    const double residual = situation.kkt_residual;
    const double gap_a_range = real_time_ ? tuning.real_time_gap : tuning.gap_a_range;
    const double gap =
        gain_ > 0 && gain_residual_ > 0
            ? tuning.gap_a_gain * gain_ * situation.cost_scale * std::min(1.0, residual / gain_residual_)
            : std::max(gap_a_range * situation.cost_range, situation.multiplier_size) *
                  std::min(1.0, residual);
    return std::max(gap, tuning.least_gap);
  }

  void convexify() {
    convexified = true;
    clipped_ = clip_eigenvalues && clip_eigenvalues(clip_share_);
    const double floor = m ? tuning.flat_floor : tuning.free_floor;
    if (clipped_) proximal = std::max(proximal, floor * std::min(1.0, situation.kkt_residual));
  }

  // More of the clipping, then a shift where blocks are too large to clip, and else more damping.
  bool correct_inertia() {
    const bool indefinite = outcome_ != Outcome::kGaveUp;
    if (indefinite && clipped_ && clip_share_ < 1) {
      clip_eigenvalues(clip_share_ = std::min(1.0, clip_share_ * tuning.clip_factor));
    } else if (indefinite && clip_eigenvalues && !layout.loose.empty()) {
      // The last shift is no guide once H has become smaller than it, as it does with new units.
      const double size = situation.hessian_size;
      const double first = std::max({std::min(last_shift_, size) / tuning.clip_factor,
                                     tuning.first_shift * size, tuning.first_shift * tuning.first_shift});
      shift = shift > 0 ? (last_shift_ > 0 ? tuning.clip_factor : tuning.first_climb) * shift : first;
    } else {
      proximal = damping = std::max(tuning.stronger * proximal, tuning.first_shift);
    }
    return proximal < tuning.most_damping && shift < tuning.most_damping * tuning.most_damping;
  }

  // Try the true H on the active set just found, which gives Newton's step where there is one.
  void polish() {
    if ((!has_inequalities_ && !step.elastic) || tuning.polish_steps == 0) return;
    const Step rough = step;
    // Dependent rows keep their large multipliers, which hold the active set steady from step to step.
    if (real_time_) solution.interior = false;
    use_true_hessian();
    if (by_active_set(tuning.polish_steps)) {
      settled_ = true, convexified = false;
      return;
    }
    if (outcome_ == Outcome::kSolved) active_set_.undo(solution);
    step = rough;
  }

  Solution kept_{0, 0};
  Outcome outcome_ = Outcome::kGaveUp;  // of the latest method
  bool real_time_ = false, has_inequalities_ = true, elastic_ = false;
  // Whether the last active set is worth trying, is already factored, and the interior point can go on.
  bool settled_ = true, factored_ = false, resumable_ = false;
  double clip_share_ = 1, last_shift_ = 0;
  // What the last interior-point step gained, in the cost's units, and D at that time.
  double gain_ = 0, gain_residual_ = 0;
};

}  // namespace penalty
