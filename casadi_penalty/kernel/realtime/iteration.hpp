// One full step of SQP, in two halves: linearise at a plan, and later solve (3.2) and move.
#pragma once

#include <chrono>

#include "realtime/bounded_qp.hpp"
#include "sqp/posing.hpp"

namespace penalty {

// From best to worst; only the first can be trusted. The exported header has the same numbers.
enum class StepStatus { kTaken, kTooLong, kRelaxed, kNotSolved, kInvalidNumber };

// Each works on the model's buffers, and returns false if the model reports failure.
struct Evaluators {
  std::function<bool()> values, derivatives;
};

// Counts and times the calls to one thing.
struct Meter {
  int calls = 0;
  double seconds = 0;

  template <class Call>
  bool operator()(const Call& call, int count = 1) {
    const auto started = std::chrono::steady_clock::now();
    const bool result = call();
    calls += count;
    seconds += std::chrono::duration<double>(std::chrono::steady_clock::now() - started).count();
    return result;
  }
};

struct Effort {
  Meter values, derivatives, subproblems;
  int iterations = 0, factorisations = 0;
};

class Iteration {
 public:
  BoundedQp qp;
  Effort effort;

  Iteration(Model& model, Evaluators evaluators, Pattern jacobian, const Pattern& hessian, Ordering ordering)
      : qp(std::move(jacobian), hessian, std::move(ordering)),
        model_(model),
        evaluators_(std::move(evaluators)),
        scaling_(qp.n, qp.m),
        point_(qp.n, qp.m) {}

  // Forget all but this plan, at which the model is known to have values.
  void restart(const Point& plan) {
    point_.x = plan.x;
    qp.proximal = BoundedQp::kLeastProximal;
    scaling_.cost_range = firmness_ = 1;
    stale_units_ = true;
  }

  // Pose the subproblem at `plan`. Where the model has no value there, move the plan back towards the last
  // point that had one. Returns whether there is a subproblem.
  bool linearise(Point& plan) {
    for (int j = 0; j < qp.n; ++j) plan.x[j] = clip(plan.x[j], model_.lbx[j], model_.ubx[j]);
    for (int i = 0; i < qp.m; ++i) model_.lam[i] = plan.lam[i] = model_.valid_multiplier(i, plan.lam[i]);
    for (double share : {0.0, 0.5, 1.0}) {
      retreated_ = share > 0;
      for (int j = 0; j < qp.n; ++j)
        model_.x[j] = clip(plan.x[j] + share * (point_.x[j] - plan.x[j]), model_.lbx[j], model_.ubx[j]);
      if (!(posed_ = evaluate())) continue;
      std::copy_n(model_.x, qp.n, point_.x.begin());
      std::copy_n(model_.g, qp.m, point_.g.begin());
      point_.f = *model_.f, point_.lam = plan.lam, point_.lam_x = plan.lam_x;
      plan.x = point_.x;
      pose_subproblem();
      break;
    }
    return posed_;
  }

  void factor() {
    effort.subproblems([&] { return qp.start(), true; }, 0);
  }

  // Give a fixed variable another value; the factors stay valid.
  void fix(int j, double value) {
    model_.lbx[j] = model_.ubx[j] = value;
    qp.lower[j] = qp.upper[j] = (value - point_.x[j]) / scaling_.variable[j];
    jump_ = std::max(jump_, std::abs(qp.lower[j]));
  }

  // Solve the subproblem and move `plan`, which stays as it is if there is no step to take.
  StepStatus advance(Point& plan) {
    if (!posed_) return StepStatus::kInvalidNumber;
    confine();
    if (!effort.subproblems([&] { return qp.finish(kFirstGap * scaling_.cost_range * jump_); })) {
      stale_units_ = true;
      return StepStatus::kNotSolved;
    }
    const bool relaxed = is_relaxed();
    firmness_ = relaxed ? std::min(10 * firmness_, kMostFirmness) : std::max(firmness_ / 2, 1.0);
    move(1, plan);
    const double norm = max_norm(qp.solution.d), error = norm > kShort ? model_error(plan) : 0;
    // An error beyond the step's own size would grow from one step to the next.
    const bool wild = !(error <= norm);
    if (wild) move(error > 0 ? std::max(0.5 * norm / error, kLeastLength) : kLeastLength, plan);
    if (wild)
      qp.stiffen();
    else
      qp.soften();
    // The multipliers of a relaxed or wild step are huge, and would spoil the next Hessian.
    if (!relaxed && !wild) take_multipliers(plan);
    stale_units_ = norm > 1;
    if (retreated_ || std::isnan(error)) return StepStatus::kInvalidNumber;
    return relaxed ? StepStatus::kRelaxed : error > kTolerated ? StepStatus::kTooLong : StepStatus::kTaken;
  }

 private:
  // Scaled: a step too short to be worth checking, the error allowed in a longer one, and a violation that
  // is rounding.
  static constexpr double kShort = 0.1, kTolerated = 0.1, kMet = 1e-6;
  static constexpr double kLeastLength = 0.1;
  // R, the limit on the multipliers, and the interior point's first gap, for each unit of the cost_range.
  static constexpr double kLimit = 1e3, kFirstGap = 10;
  // Relaxed steps multiply R by up to this, in case it was merely too small.
  static constexpr double kMostFirmness = 1e3;

  bool evaluate_values() { return effort.values(evaluators_.values) && model_.values_finite(); }

  bool evaluate() {
    if (!evaluate_values() || !effort.derivatives(evaluators_.derivatives)) return false;
    if (!all_finite(model_.hessian, model_.hessian_entries))
      Model::clear_invalid(model_.hessian, model_.hessian_entries);
    return model_.derivatives_finite(qp.jacobian);
  }

  void pose_subproblem() {
    const auto load_hessian = [&] {
      qp.layout.scatter(model_.hessian, scaling_.variable.data(), scaling_.cost, qp.hessian_values());
    };
    bool rescaled = std::exchange(stale_units_, false) || scaling_.variables_drifted(model_);
    if (rescaled) {
      scaling_.scale_variables(model_);
      scaling_.measure_rows(model_, qp.jacobian);
      scaling_.scale_rows(model_, true);
      scaling_.cost = 1;
      load_hessian();
      scaling_.hessian_size = max_norm(qp.hessian_values(), qp.layout.size());
    }
    rescaled = scaling_.scale_cost(model_, rescaled, rescaled);
    load_hessian();
    pose(qp, model_, scaling_, point_, 0, qp.solution.lam);
    if (rescaled) scaling_.cost_range = measure_cost_range(qp, true);
    guess_places(qp, qp.solution, model_, scaling_, point_, qp.solution.lam);
    for (int j = 0; j < qp.n; ++j)
      qp.solution.slope[j] = -point_.lam_x[j] * scaling_.variable[j] * scaling_.cost;
    jump_ = 1;
    confine();
  }

  // Pose (3.2) with p = 0 and r = R. Breaking a hard row must cost more than breaking all the soft ones.
  void confine() {
    double soft = 0;
    for (int i = 0; i < qp.m; ++i)
      if (!model_.is_hard(i)) soft += qp.high[i] = model_.soft[i] / scaling_.multiplier_unit(i);
    const double limit = firmness_ * std::max({kLimit * scaling_.cost_range * jump_,
                                               10 * max_norm(qp.solution.lam), 10 * soft});
    for (int i = 0; i < qp.m; ++i) {
      if (model_.is_hard(i)) qp.high[i] = limit;
      qp.low[i] = -qp.high[i];
    }
  }

  bool is_relaxed() const {
    const Vector& rows = qp.solution.rows;
    for (int i = 0; i < qp.m; ++i)
      if (model_.is_hard(i) && std::max(qp.row_lower[i] - rows[i], rows[i] - qp.row_upper[i]) > kMet * jump_)
        return true;
    return false;
  }

  void move(double length, Point& plan) const {
    for (int j = 0; j < qp.n; ++j) {
      const double d = length * qp.solution.d[j];
      const double to = clip(point_.x[j] + d * scaling_.variable[j], model_.lbx[j], model_.ubx[j]);
      plan.x[j] = d == qp.lower[j] ? model_.lbx[j] : d == qp.upper[j] ? model_.ubx[j] : to;
    }
  }

  void take_multipliers(Point& plan) const {
    const Solution& s = qp.solution;
    for (int i = 0; i < qp.m; ++i)
      plan.lam[i] = s.row[i] == kInside ? 0 : s.lam[i] * scaling_.multiplier_unit(i);
    for (int j = 0; j < qp.n; ++j)
      plan.lam_x[j] = s.variable[j] == kInside ? 0 : -s.slope[j] / (scaling_.variable[j] * scaling_.cost);
  }

  // How much worse the model is at `plan` than the subproblem foretold, scaled; NaN where it has no value.
  double model_error(const Point& plan) {
    std::copy(plan.x.begin(), plan.x.end(), model_.x);
    if (!evaluate_values()) return std::nan("");
    const Solution& s = qp.solution;
    double error = 0;
    for (int i = 0; i < qp.m; ++i) {
      const auto outside = [&](double c) { return std::abs(c - clip(c, qp.row_lower[i], qp.row_upper[i])); };
      error = std::max(error, outside(model_.g[i] * scaling_.row[i]) - outside(s.rows[i]));
    }
    // The cost counts once it is off by the size of its own terms, as after Newton's step on a flat slope.
    const double slope = dot(qp.gradient, s.d), curvature = dot(s.d, s.curved);
    const double excess = (*model_.f - point_.f) * scaling_.cost - slope - 0.5 * curvature;
    const double allowed = 0.5 * (std::abs(slope) + std::abs(curvature)) + kTolerated;
    return excess > allowed ? std::max(error, max_norm(s.d) * excess / allowed) : error;
  }

  Model& model_;
  Evaluators evaluators_;
  Scaling scaling_;
  Point point_;  // where the model was last linearised
  bool posed_ = false, retreated_ = false, stale_units_ = true;
  double firmness_ = 1;
  double jump_ = 1;  // how far the fixed variables are from the plan, scaled, but at least 1
};

}  // namespace penalty
