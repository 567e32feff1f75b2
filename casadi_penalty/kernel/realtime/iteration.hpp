// The real-time iteration: one full step of SQP, in two halves. Linearise at a plan; later solve (3.2) and
// move.
#pragma once

#include "qp/subproblem.hpp"
#include "realtime/effort.hpp"
#include "realtime/tables.hpp"
#include "sqp/posing.hpp"

namespace penalty {

// Only the first can be trusted. The exported headers have the same numbers.
enum class StepStatus { kTaken, kTooLong, kRelaxed, kNotSolved, kInvalidNumber, kCapped, kInaccurate };

// Of a plan, in the program's units.
struct PlanResiduals {
  double cost, violation, stationarity;
};

class Iteration {
 public:
  static constexpr int kLargestBlock = 48;

  Model model;
  Effort effort;             // of the latest step that has ended
  double foretold_cost = 0;  // by the latest subproblem

  Iteration(const Tables& tables, const Evaluators& evaluators, Ordering ordering)
      : model(model_of(tables, evaluators.inputs)),
        qp_(tables.under("jacobian_").pattern(model.m, model.n),
            tables.under("hessian_").pattern(model.n, model.n), kLargestBlock, 0,
            {std::move(ordering), {}, {}}),
        evaluators_(evaluators),
        scaling_(model.n, model.m),
        point_(model.n, model.m),
        curved_(tables.indices("curved", model.m)),
        projected_(model.m),
        iterations_(tables.count("iterations")),
        most_factorisations_(tables.count("most_factorisations")) {
    require(iterations_ > 0 && most_factorisations_ > 0, "a step needs an iteration and a factorisation");
    evaluators.inputs[model.n] = 1;
    if (evaluators.outputs) write_to(evaluators.outputs);
    qp_.layout.freeze(), freeze(qp_.jacobian.start, qp_.jacobian.row, curved_);
    for (int i : tables.indices("projected", model.m)) projected_[i] = true;
    take_limits(tables);
  }
  Iteration(const Iteration&) = delete;

  double* p() const { return model.lam + model.m; }
  void parameters_changed() { stale_parameters_ = true; }

  void take_limits(const Tables& tables) {
    tables.copy("lbx", model.lbx), tables.copy("ubx", model.ubx), tables.copy("lbg", model.lbg);
    tables.copy("ubg", model.ubg), tables.copy("soft", model.soft);
  }

  // Order the matrix by its values at this plan, and take all the memory that steps need.
  void reserve(const Tables& tables, Point& plan) {
    if (model.f) {
      restart(plan), linearise(plan);
    } else {
      // An export has been given those values, so that it orders the matrix as was foreseen.
      tables.copy("sample", qp_.matrix);
      qp_.lower = model.lbx, qp_.upper = model.ubx, qp_.row_lower = model.lbg, qp_.row_upper = model.ubg;
    }
    const int outputs = 1 + model.m + model.n + qp_.jacobian.entries() + model.hessian_entries;
    double* room = qp_.make_real_time(tables.count("corners"), tables.count("bounds"), model.f ? 0 : outputs);
    if (!model.f) write_to(room);
  }
  const Vector& sample() const { return qp_.matrix; }

  // Forget all but this plan, at which the model is known to have values.
  void restart(const Point& plan) {
    point_.x = plan.x;
    scaling_.cost_range = 1;
    stale_units_ = fresh_ = true;
  }

  void begin_step() { spent_ = {}, qp_.kkt.factorisations = 0; }
  void end_step() { effort = spent_, effort.factorisations = qp_.kkt.factorisations; }
  // Whether the step goes on to another iteration. If only the cap prevents that, `status` says so.
  bool goes_on(StepStatus& status, bool one_more = false) const {
    const bool wanted = spent_.iterations < iterations_ + one_more, solved = status != StepStatus::kNotSolved;
    if (qp_.kkt.factorisations < most_factorisations_) return wanted && solved;
    if (solved ? wanted && status == StepStatus::kTaken : spent_.iterations > 1) status = StepStatus::kCapped;
    return false;
  }

  // Pose the subproblem at `plan`. Where the model has no value there, move the plan back towards the last
  // point that had one. Returns whether there is a subproblem.
  bool linearise(Point& plan) {
    for (int j = 0; j < qp_.n; ++j) plan.x[j] = clip(plan.x[j], model.lbx[j], model.ubx[j]);
    for (int i = 0; i < qp_.m; ++i) model.lam[i] = plan.lam[i] = model.valid_multiplier(i, plan.lam[i]);
    for (double share : {0.0, 0.5, 1.0}) {
      retreated_ = share > 0;
      for (int j = 0; j < qp_.n; ++j)
        model.x[j] = clip(plan.x[j] + share * (point_.x[j] - plan.x[j]), model.lbx[j], model.ubx[j]);
      if (!(posed_ = evaluate())) continue;
      std::copy_n(model.x, qp_.n, point_.x.begin());
      std::copy_n(model.g, qp_.m, point_.g.begin());
      point_.f = *model.f, point_.lam = plan.lam, point_.lam_x = plan.lam_x;
      plan.x = point_.x;
      pose_subproblem();
      break;
    }
    return posed_;
  }

  // Factor for the plan's active set, ahead of advance().
  void anticipate() {
    spent_.subproblems([&] { return qp_.anticipate(), true; }, 0);
  }

  // Give a fixed variable another value; the factors stay valid.
  void fix(int j, double value) {
    model.lbx[j] = model.ubx[j] = value;
    qp_.lower[j] = qp_.upper[j] = (value - point_.x[j]) / scaling_.variable[j];
    jump_ = std::max(jump_, std::abs(qp_.lower[j]));
  }

  // Solve the subproblem and move `plan`, which stays as it is if there is no step to take.
  StepStatus advance(Point& plan) {
    const StepStatus status = solve(most_factorisations_ - qp_.kkt.factorisations);
    if (status == StepStatus::kInvalidNumber || status == StepStatus::kNotSolved) return status;
    move(1, plan);
    const double norm = qp_.step.norm, error = norm > kShort || !curved_.empty() ? model_error(plan) : 0;
    // An error beyond the step's own size would grow from one step to the next.
    const bool wild = !(error <= std::max(norm, kShort));
    if (wild) move(error > 0 ? std::max(0.5 * norm / error, kLeastLength) : kLeastLength, plan);
    damp(wild);
    // The multipliers of a relaxed or wild step are huge, and would spoil the next Hessian.
    if (status != StepStatus::kRelaxed && !wild) take_multipliers(plan);
    // A convex row that the step has broken must not lose its curvature just because its tangent was slack.
    for (int i : curved_)
      if (model.violation(i, model.g[i]) > 0 && std::abs(plan.lam[i]) < std::abs(point_.lam[i]))
        plan.lam[i] = point_.lam[i];
    stale_units_ = norm > 1;
    if (retreated_ || std::isnan(error)) return StepStatus::kInvalidNumber;
    return status == StepStatus::kTaken && error > kTolerated ? StepStatus::kTooLong : status;
  }

  // As advance(), but no further than lowers an exact penalty function. kTaken means that the plan has
  // converged, and kTooLong that it has not yet. Gauss–Newton converges only linearly, so after the `last`
  // iteration a plan with next to nothing left to gain is acceptable.
  StepStatus descend(Point& plan, bool last) {
    const StepStatus status = solve(kConvergingFactorisations);
    if (status == StepStatus::kInvalidNumber) return status;
    if (status == StepStatus::kNotSolved) return damp(true), status;
    const Solution& s = qp_.solution;
    const double floor = kLeastPrice * max_norm(s.lam);
    const auto penalty = [&](const auto& row) {
      double sum = 0;
      for (int i = 0; i < qp_.m; ++i)
        sum +=
            std::min(kPriceMargin * std::abs(s.lam[i]) + (qp_.is_hard(i) ? floor : kInfinity), qp_.high[i]) *
            outside(i, row(i));
      return sum;
    };
    const double before = penalty([&](int i) { return qp_.value[i]; });
    const double foretold = dot(qp_.gradient, s.d) + penalty([&](int i) { return s.rows[i]; }) - before;
    const double rounding = kRounding * (1 + std::abs(point_.f) * scaling_.cost);
    double length = 1;
    for (; length > kShortestSearch; length /= 2) {
      move(length, plan);
      if (!evaluate_values(plan.x)) continue;
      const double after = penalty([&](int i) { return model.g[i] * scaling_.row[i]; });
      if ((*model.f - point_.f) * scaling_.cost + after - before <= kArmijo * length * foretold + rounding)
        break;
    }
    // Along a flat direction, rounding alone makes a step, which gains nothing.
    const bool is_still = qp_.step.norm < kConverged || std::abs(foretold) < rounding;
    const bool settled = last ? qp_.step.stationarity < kAcceptable && std::abs(foretold) < kNoGain
                              : is_still && qp_.step.stationarity < kConverged;
    damp(length < kShortSearch);
    if (status != StepStatus::kRelaxed) take_multipliers(plan);
    stale_units_ = length * qp_.step.norm > 1;
    return settled ? status : StepStatus::kTooLong;
  }

  // The sum of the equalities' scaled violations at x, or at the point of linearisation.
  double defects(const Vector* x) {
    if (!posed_ || (x && !evaluate_values(*x))) return kInfinity;
    double sum = 0;
    for (int i = 0; i < qp_.m; ++i)
      if (qp_.is_equality(i)) sum += outside(i, (x ? model.g[i] : point_.g[i]) * scaling_.row[i]);
    return sum;
  }
  double unit(int j) const { return scaling_.variable[j]; }

  // This evaluates the model, which may overwrite the factors.
  PlanResiduals residuals(const Point& plan) {
    std::copy(plan.x.begin(), plan.x.end(), model.x);
    if (!evaluate()) return {std::nan(""), std::nan(""), std::nan("")};
    PlanResiduals found{*model.f, 0, 0};
    for (int i = 0; i < qp_.m; ++i)
      if (model.is_hard(i)) found.violation = std::max(found.violation, model.violation(i, model.g[i]));
    qp_.jacobian.add_transposed_product(model.jacobian, plan.lam.data(), model.gradient);
    for (int j = 0; j < qp_.n; ++j)
      found.stationarity = std::max(found.stationarity, std::abs(model.gradient[j] + plan.lam_x[j]));
    return found;
  }

 private:
  // Scaled: a step too short to be worth checking, the error allowed in a longer one, and a violation that
  // is rounding.
  static constexpr double kShort = 0.1, kTolerated = 0.1, kMet = 1e-6;
  static constexpr double kLeastLength = 0.1, kFirstDamping = 1e-4, kWidestSpread = 1e-20;
  // A projected row whose violation grows by this factor in a step is running away.
  static constexpr double kRunaway = 10;
  // The line search: a row's price over its multiplier, and the least price over the largest multiplier.
  static constexpr double kPriceMargin = 1.5, kLeastPrice = 0.01, kArmijo = 1e-4, kRounding = 1e-13;
  static constexpr double kShortSearch = 0.2, kShortestSearch = 1e-4;
  static constexpr double kConverged = 1e-7, kAcceptable = 1e-4, kNoGain = 1e-6;
  static constexpr int kConvergingFactorisations = 100;

  static Model model_of(const Tables& tables, double* inputs) {
    const int n = tables.table("x").size, m = tables.table("lam_g").size;
    return {n, m, inputs, inputs + n + 1, {}, {}, {}, {}, {}, tables.table("hessian_row").size};
  }

  void write_to(double* outputs) {
    model.f = outputs, model.g = outputs + 1, model.gradient = model.g + model.m;
    model.jacobian = model.gradient + model.n, model.hessian = model.jacobian + qp_.jacobian.entries();
  }

  bool prepared() { return !stale_parameters_ || !(stale_parameters_ = !evaluators_.parameters()); }

  bool evaluate_values(const Vector& x) {
    std::copy(x.begin(), x.end(), model.x);
    return prepared() && spent_.values(evaluators_.values) && model.values_finite();
  }

  bool evaluate() {
    if (!prepared() || !spent_.derivatives(evaluators_.derivatives) || !model.values_finite()) return false;
    if (!all_finite(model.hessian, model.hessian_entries))
      Model::clear_invalid(model.hessian, model.hessian_entries);
    return model.derivatives_finite(qp_.jacobian);
  }

  void pose_subproblem() {
    const auto load_hessian = [&] {
      qp_.layout.scatter(model.hessian, scaling_.variable.data(), scaling_.cost, qp_.hessian_values());
    };
    bool rescaled = std::exchange(stale_units_, false) || scaling_.variables_drifted(model);
    if (rescaled) {
      scaling_.scale_variables(model);
      scaling_.measure_rows(model, qp_.jacobian);
      scaling_.scale_rows(model, true);
      scaling_.cost = 1;
      load_hessian();
      scaling_.hessian_size = max_norm(qp_.hessian_values(), qp_.layout.size());
    }
    rescaled = scaling_.scale_cost(model, rescaled, rescaled);
    load_hessian();
    pose(qp_, model, scaling_, point_, 0, qp_.solution.lam);
    for (int i = 0; i < qp_.m; ++i) qp_.price[i] = qp_.is_equality(i) ? tuning.equality_price : 1;
    if (rescaled) scaling_.cost_range = measure_cost_range(qp_, true), least_damping_ = negligible_damping();
    guess_places(qp_, qp_.solution, model, scaling_, point_, qp_.solution.lam);
    for (int j = 0; j < qp_.n; ++j)
      qp_.solution.slope[j] = -point_.lam_x[j] * scaling_.variable[j] * scaling_.cost;
    const bool undamped = std::exchange(fresh_, false) || qp_.damping <= tuning.negligible_damping;
    const double damping = undamped ? least_damping_ : qp_.damping;
    qp_.restart();
    qp_.damping = damping, jump_ = 1;
  }

  // No later iteration makes up for the term, so it must be negligible beside the least curvature too. A
  // precise sensor, or a state in small units, puts the largest far above that.
  double negligible_damping() const {
    double least = 1;
    for (int k = 0; k < qp_.layout.size(); ++k)
      if (qp_.layout.row[k] == qp_.layout.column[k] && qp_.hessian_values()[k] > 0)
        least = std::min(least, qp_.hessian_values()[k]);
    return tuning.negligible_damping * std::max(least, kWidestSpread);
  }

  StepStatus solve(int most_factorisations) {
    ++spent_.iterations;
    if (!posed_) return StepStatus::kInvalidNumber;
    Situation& situation = qp_.situation;
    situation.cost_range = scaling_.cost_range * jump_,
    situation.multiplier_size = max_norm(qp_.solution.lam);
    Outcome outcome;
    spent_.subproblems([&] { return outcome = qp_.solve(most_factorisations), true; });
    if (outcome != Outcome::kSolved && outcome != Outcome::kCapped)
      return stale_units_ = true, StepStatus::kNotSolved;
    foretold_cost = point_.f + (dot(qp_.gradient, qp_.solution.d) + qp_.step.curvature / 2) / scaling_.cost;
    if (outcome == Outcome::kCapped) return StepStatus::kCapped;
    for (int i = 0; i < qp_.m; ++i)
      if (qp_.is_hard(i) && outside(i, qp_.solution.rows[i]) > kMet * jump_) return StepStatus::kRelaxed;
    return StepStatus::kTaken;
  }

  // The Levenberg–Marquardt term rises after a step that had to be cut, and else falls.
  void damp(bool cut) {
    double& damping = qp_.damping;
    damping = cut                       ? clip(8 * damping, kFirstDamping, tuning.most_damping)
              : damping > kFirstDamping ? damping / 4
                                        : tuning.negligible_damping;
  }

  double outside(int i, double c) const { return std::abs(c - clip(c, qp_.row_lower[i], qp_.row_upper[i])); }

  void move(double length, Point& plan) const {
    for (int j = 0; j < qp_.n; ++j) {
      const double d = length * qp_.solution.d[j];
      const double to = clip(point_.x[j] + d * scaling_.variable[j], model.lbx[j], model.ubx[j]);
      plan.x[j] = d == qp_.lower[j] ? model.lbx[j] : d == qp_.upper[j] ? model.ubx[j] : to;
    }
  }

  void take_multipliers(Point& plan) const {
    const Solution& s = qp_.solution;
    for (int i = 0; i < qp_.m; ++i)
      plan.lam[i] = s.row[i] == kInside ? 0 : s.lam[i] * scaling_.multiplier_unit(i);
    for (int j = 0; j < qp_.n; ++j)
      plan.lam_x[j] = s.variable[j] == kInside ? 0 : -s.slope[j] / (scaling_.variable[j] * scaling_.cost);
  }

  // How much worse the model is at `plan` than the subproblem foretold, scaled; NaN where it has no value.
  double model_error(const Point& plan) {
    if (!evaluate_values(plan.x)) return std::nan("");
    const Solution& s = qp_.solution;
    double error = 0;
    for (int i = 0; i < qp_.m; ++i) {
      const double before = projected_[i] ? outside(i, qp_.value[i]) : 0;
      if (projected_[i] && before <= kTolerated) continue;
      error = std::max(error, outside(i, model.g[i] * scaling_.row[i]) -
                                  std::max(kRunaway * before, outside(i, s.rows[i])));
    }
    // The cost counts once it is off by the size of its own terms, as after Newton's step on a flat slope.
    const double slope = dot(qp_.gradient, s.d), curvature = qp_.step.curvature;
    const double excess = (*model.f - point_.f) * scaling_.cost - slope - 0.5 * curvature;
    const double allowed = 0.5 * (std::abs(slope) + std::abs(curvature)) + kTolerated;
    return excess > allowed ? std::max(error, qp_.step.norm * excess / allowed) : error;
  }

  Subproblem qp_;
  Evaluators evaluators_;
  Scaling scaling_;
  Point point_;  // where the model was last linearised
  Effort spent_;
  // The inequalities that are not linear; and by row, whether it is one of those on the controls alone.
  // Projection enforces these, so their curvature is no reason to cut a step, unless they run away.
  Indices curved_;
  List<char> projected_;
  int iterations_, most_factorisations_;
  bool posed_ = false, retreated_ = false, fresh_ = true, stale_units_ = true, stale_parameters_ = true;
  double least_damping_ = tuning.negligible_damping;
  double jump_ = 1;  // how far the fixed variables are from the plan, scaled, but at least 1
};

}  // namespace penalty
