// The real-time step of model predictive control. Python's Mpc and an exported controller both run this.
// After the constructor nothing here allocates, unless the model's own functions do.
#pragma once

#include "realtime/iteration.hpp"
#include "realtime/projection.hpp"
#include "realtime/shift.hpp"

namespace penalty {

class Controller {
 public:
  // The caller may change its model's limits and prices, and then calls set_parameters().
  Iteration iteration;
  // What the latest step planned, and the control that it returned. Of the plan, f and g are not kept.
  Point plan;
  Vector control;

  Controller(const Tables& tables, const Evaluators& evaluators, const Routine::Code& rows, Ordering ordering)
      : iteration(tables, evaluators, std::move(ordering)),
        plan(empty_plan(model().n, model().m)),
        control(tables.table("control_scale").size),
        next_(plan),
        trusted_(plan),
        shift_(tables, model().n, model().m),
        state_scale_(tables.numbers("state_scale")),
        fractions_(tables.numbers("state_fractions")),
        states_(tables.indices("states", model().n, states() * length(fractions_))),
        memories_(tables.indices("memories", model().n)),
        remembered_(tables.indices("remembered", length(control), length(memories_))),
        control_scale_(tables.numbers("control_scale")),
        weights_(tables.numbers("control_weights")),
        controls_(tables.indices("controls", model().n, length(control) * length(weights_))),
        free_horizon_(tables.indices("free_horizon", model().n)),
        horizon_(tables.number("horizon")),
        dt_(tables.number("dt")),
        parameters_(tables.count("parameters")) {
    require(!weights_.empty() && !fractions_.empty() && dt_ > 0,
            "a step needs a state, a control and a time");
    if (rows.outputs)
      projection_ =
          make_boxed<Projection>(tables.under("projection_"), rows, model().n, model().m, parameters_);
    freeze(states_);
    start(tables);
    shift();
    iteration.reserve(tables, next_);
    start(tables);
  }

  // Take the limits, the parameters and a plan. If its control has been `applied`, the next step is one dt
  // later.
  void start(const Tables& tables) {
    iteration.take_limits(tables);
    tables.copy("x", plan.x), tables.copy("lam_x", plan.lam_x), tables.copy("lam_g", plan.lam);
    tables.copy("control", control);
    require(tables.table("p").size >= parameters_, "there are too few parameters");
    set_parameters(tables.table("p").values);
    behind_ = applied_ = tables.number("applied") != 0;
    iteration.restart(plan);
    doubt_ = 0;
  }

  int states() const { return length(state_scale_); }
  int parameters() const { return parameters_; }

  void set_parameters(const double* p) {
    std::copy_n(p, parameters_, iteration.p());
    iteration.parameters_changed(), prepared_ = false;
  }

  // Say which control the plant really had, for the rates to count from. Returns whether it is finite.
  bool set_applied(const double* given) {
    if (!all_finite(given, length(control))) return false;
    std::copy_n(given, control.size(), control.begin());
    prepared_ &= std::exchange(applied_, true);
    return true;
  }

  // Everything that needs no measurement: shift the plan, evaluate the model, and factor.
  void prepare() {
    [[maybe_unused]] const FlushSubnormals guard;
    iteration.begin_step();
    shift();
    if (iteration.linearise(next_)) iteration.anticipate();
    prepared_ = true;
  }

  // Set `control` from the measured state. It is finite and within its bounds whatever the status.
  StepStatus step(const double* state) {
    if (!prepared_) prepare();
    [[maybe_unused]] const FlushSubnormals guard;
    const bool measured = all_finite(state, states());
    if (doubt_) shift_.apply(trusted_, plan), trusted_ = plan;
    if (measured && doubt_ && miss(trusted_, state) < kMuchNearer * miss(next_, state))
      next_ = trusted_, linearise_anew();
    const bool foretold = measured && miss(next_, state) <= kForetold;
    if (!doubt_) trusted_ = next_;
    if (measured && miss(next_, state) > kJump) follow_jump(state);
    StepStatus status;
    for (bool again = true; again;) {
      fix(measured ? state : nullptr);
      status = iteration.advance(next_);
      plan = next_;
      // A plan that counts on a control which cannot be had is worth another iteration.
      const double moved = choose_control();
      const bool poor = !(moved <= kNearlyMet);
      if ((again = iteration.goes_on(status, poor))) iteration.linearise(next_);
      if (std::isnan(moved)) status = StepStatus::kRelaxed;
    }
    doubt_ = foretold && status == StepStatus::kTaken ? std::max(doubt_ - 1, 0) : kDoubtedSteps;
    iteration.end_step();
    read_control();
    behind_ = applied_ = true, prepared_ = false;
    return measured ? status : StepStatus::kInvalidNumber;
  }

  PlanResiduals residuals() { return prepared_ = false, iteration.residuals(plan); }

  // Solve for a plan from this state, which the next step then starts from, at the same time.
  StepStatus converge(const double* state, int most_iterations) {
    if (!all_finite(state, states())) return StepStatus::kInvalidNumber;
    [[maybe_unused]] const FlushSubnormals guard;
    iteration.begin_step();
    behind_ = applied_ = prepared_ = false, doubt_ = 0;
    shift();
    iteration.restart(next_);
    bend(state, 1);
    fix_forecast();
    StepStatus status = StepStatus::kTooLong;
    for (int left = most_iterations; left > 0; --left) {
      iteration.linearise(next_);
      status = iteration.descend(next_, left == 1);
      if (status == StepStatus::kTaken || status == StepStatus::kRelaxed ||
          status == StepStatus::kInvalidNumber)
        break;
    }
    plan = next_;
    iteration.end_step();
    iteration.restart(plan);
    return status;
  }

 private:
  // One false measurement can drag the plan to where single steps do not find the way back. So after a step
  // that fails, or whose state misses the forecast by more than kForetold of its size, the plan from before
  // is kept, and taken up again if a later state is much nearer to its forecast.
  static constexpr double kForetold = 1, kMuchNearer = 0.5;
  static constexpr int kDoubtedSteps = 10;
  // A miss beyond which the plan is moved to the state, and the share of it that counts as no defect.
  static constexpr double kJump = 0.5, kSymmetric = 0.1;
  // A control that projection moves by more than this share of its size earns one more iteration.
  static constexpr double kNearlyMet = 0.01;

  Model& model() { return iteration.model; }
  double memory(int k) const { return control[remembered_[k]] / control_scale_[remembered_[k]]; }

  void shift() {
    const double horizon = free_horizon_.empty() ? horizon_ : horizon_ * plan.x[free_horizon_[0]];
    shift_.aim(behind_ ? dt_ / std::max(dt_, horizon) : 0);
    shift_.apply(plan, next_);
    fix_forecast();
  }

  double miss(const Point& forecast, const double* state) const {
    double most = 0;
    for (int k = 0; k < states(); ++k) {
      const double x = state[k] / state_scale_[k], foretold = forecast.x[states_[k]];
      most =
          std::max(most, std::abs(x - foretold) / std::max(1.0, std::min(std::abs(x), std::abs(foretold))));
    }
    return most;
  }

  // Move the plan's states so that they start at this one. The move fades by that share along the horizon.
  void bend(const double* state, double fading) {
    for (int k = 0; k < states(); ++k) {
      const double jump = state[k] / state_scale_[k] - next_.x[states_[k]];
      for (int t = 0; t < length(fractions_); ++t)
        next_.x[states_[t * states() + k]] += jump * (1 - fading * fractions_[t]);
    }
  }

  // After a jump in the state, the old plan is a poor point of linearisation. Where the dynamics take no
  // notice of the jump, as of a heading that wraps, the whole plan moves with it. Otherwise it is led back to
  // its old end.
  void follow_jump(const double* state) {
    double jump = 0;
    for (int k = 0; k < states(); ++k)
      jump += std::abs(state[k] / state_scale_[k] - next_.x[states_[k]]) / iteration.unit(states_[k]);
    plan.x = next_.x;
    bend(state, 0);
    if (!(iteration.defects(&next_.x) - iteration.defects(nullptr) < kSymmetric * jump))
      next_.x = plan.x, bend(state, 1);
    linearise_anew();
  }

  void linearise_anew() {
    fix_forecast();
    iteration.restart(next_);
    iteration.linearise(next_);
  }

  // Until it is measured, the state is taken to be what the plan foretold.
  void fix_forecast() {
    Model& own = model();
    for (int k = 0; k < states(); ++k) own.lbx[states_[k]] = own.ubx[states_[k]] = next_.x[states_[k]];
    for (int k = 0; k < length(memories_); ++k) {
      own.lbx[memories_[k]] = applied_ ? memory(k) : -kInfinity;
      own.ubx[memories_[k]] = applied_ ? memory(k) : kInfinity;
    }
    own.drop_huge_bounds();
  }

  void fix(const double* state) {
    for (int k = 0; k < states() && state; ++k) iteration.fix(states_[k], state[k] / state_scale_[k]);
    for (int k = 0; k < length(memories_) && applied_; ++k) iteration.fix(memories_[k], memory(k));
  }

  // Put the control to hand out into `next_`. Returns the share of its size by which the constraints on the
  // controls alone have moved it, or NaN if it does not meet them.
  double choose_control() {
    const double moved = project(false);
    if (!std::isnan(moved)) return moved;
    // From a wild plan Newton's method may not find rows that are not convex. The last control is nearer.
    return std::isnan(project(true)) ? project(false) : kInfinity;
  }

  double project(bool last_control) {
    const int count = length(control);
    Vector& x = next_.x;
    for (int k = 0; k < count; ++k) {
      double value = 0;
      for (int point = 0; point < length(weights_); ++point)
        value += weights_[point] * plan.x[controls_[point * count + k]];
      x[controls_[k]] = last_control ? control[k] / control_scale_[k] : value;
    }
    for (int k = 0; k < length(memories_) && applied_; ++k) x[memories_[k]] = memory(k);
    return projection_ ? projection_->apply(x.data(), iteration.p(), model()) : 0;
  }

  void read_control() {
    const Vector& x = next_.x;
    for (int k = 0; k < length(control); ++k) {
      const double scale = control_scale_[k];
      double low = model().lbx[controls_[k]] * scale, high = model().ubx[controls_[k]] * scale;
      // Scaling a bound down and up again may have moved it by a digit.
      if (scale != 1 && low < high) low = std::nextafter(low, high), high = std::nextafter(high, low);
      control[k] = clip(x[controls_[k]] * scale, low, high);
    }
  }

  Point next_;  // the plan that the step in hand works on
  Point trusted_;
  PlanShift shift_;
  Boxed<Projection> projection_;  // if there are such constraints
  // Where in x the states are, with a row of positions for each of these fractions of the horizon.
  Vector state_scale_, fractions_;
  Indices states_;
  // Where in x the first states are that remember a control, and that control's number.
  Indices memories_, remembered_;
  // The control is a weighted sum over the first interval's points, which have a row of positions each.
  Vector control_scale_, weights_;
  Indices controls_;
  // The horizon's length is `horizon_`, times this variable if there is one.
  Indices free_horizon_;
  double horizon_, dt_;
  int parameters_;
  int doubt_ = 0;  // for how many more good steps `trusted_` is kept
  // Whether the plan is one step old, and whether `control` has been applied.
  bool behind_ = false, applied_ = false, prepared_ = false;
};

}  // namespace penalty
