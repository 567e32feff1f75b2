// The real-time step of model predictive control. Python's Mpc and an exported controller both run this.
// After the constructor nothing here allocates, unless the model's own functions do.
#pragma once

#include "realtime/iteration.hpp"
#include "realtime/shift.hpp"

namespace penalty {

class Controller {
 public:
  // The caller sets its bounds and prices, and the parameters behind its functions, before prepare().
  Model model;
  // What the latest step planned, and the control that it returned. Of the plan, f and g are not kept.
  Point plan;
  Vector control;
  Effort effort;

  // `inputs` are x, the cost's weight and λ; `outputs` are f, g, ∇f, ∇g and the Hessian.
  Controller(const Tables& tables, double* inputs, double* outputs, Evaluators evaluators, Ordering ordering)
      : model(model_of(tables, inputs, outputs)),
        plan(model.n, model.m),
        control(tables.numbers("control_scale").size()),
        iteration_(model, std::move(evaluators), pattern_of(tables, "jacobian", model.m),
                   pattern_of(tables, "hessian", model.n), std::move(ordering)),
        next_(plan),
        trusted_(plan),
        next_trusted_(plan),
        of_x_(tables, "x", model.n),
        of_g_(tables, "g", model.m),
        measured_(tables.indices("measured", model.n)),
        memories_(tables.indices("memories", model.n)),
        remembered_(tables.indices("remembered", length(control), length(memories_))),
        state_scale_(tables.numbers("state_scale", length(measured_))),
        control_scale_(tables.numbers("control_scale")),
        weights_(tables.numbers("control_weights")),
        controls_(tables.indices("controls", model.n, length(control) * length(weights_))),
        free_horizon_(tables.indices("free_horizon", model.n)),
        horizon_(tables.number("horizon")),
        dt_(tables.number("dt")),
        iterations_(tables.count("iterations")) {
    require(iterations_ > 0 && !weights_.empty() && dt_ > 0,
            "a step needs an iteration, a control and a time");
    start(tables);
    // A first pass gives the ordering its sample of values, and lets the functions take their memory.
    shift();
    iteration_.linearise(next_);
    iteration_.qp.reserve();
    start(tables);
  }
  Controller(const Controller&) = delete;

  // Take the bounds and a plan. If its control has been `applied`, the next step is one dt later than it.
  void start(const Tables& tables) {
    const auto copy = [&](const char* name, Vector& to) { to = tables.numbers(name, length(to)); };
    copy("lbx", model.lbx), copy("ubx", model.ubx), copy("lbg", model.lbg), copy("ubg", model.ubg);
    copy("x", plan.x), copy("lam_x", plan.lam_x), copy("lam_g", plan.lam);
    copy("soft", model.soft), copy("control", control);
    behind_ = applied_ = tables.number("applied") != 0;
    iteration_.restart(plan);
    prepared_ = false, doubt_ = 0;
  }

  int states() const { return length(measured_); }

  // Everything that needs no measurement: shift the plan, evaluate the model, and factor.
  void prepare() {
    [[maybe_unused]] const FlushSubnormals guard;
    iteration_.effort = {};
    iteration_.qp.kkt.factorisations = 0;
    shift();
    if (iteration_.linearise(next_)) iteration_.factor();
    prepared_ = true;
  }
  // The parameters or the bounds have changed since prepare().
  void unprepare() { prepared_ = false; }

  // Say which control the plant really had, for the rates to count from. Returns whether it is finite.
  bool set_applied(const double* given) {
    if (!all_finite(given, length(control))) return false;
    std::copy_n(given, control.size(), control.begin());
    prepared_ &= std::exchange(applied_, true);
    return true;
  }

  // Set `control` from the measured state. It is finite and within its bounds whatever the status.
  StepStatus step(const double* state) {
    if (!prepared_) prepare();
    [[maybe_unused]] const FlushSubnormals guard;
    const bool measured = all_finite(state, states());
    if (measured && doubt_ && miss(next_trusted_, state) < kMuchNearer * miss(next_, state)) go_back();
    const bool foretold = measured && miss(next_, state) <= kForetold;
    if (!doubt_) next_trusted_ = next_;
    StepStatus status = StepStatus::kTaken;
    while (iteration_.effort.iterations < iterations_) {
      if (iteration_.effort.iterations++ && iteration_.linearise(next_)) iteration_.factor();
      for (int k = 0; k < states() && measured; ++k) iteration_.fix(measured_[k], state[k] / state_scale_[k]);
      for (int k = 0; k < length(memories_) && applied_; ++k) iteration_.fix(memories_[k], memory(k));
      if ((status = iteration_.advance(next_)) == StepStatus::kNotSolved) break;
    }
    plan = next_;
    doubt_ = foretold && status == StepStatus::kTaken ? std::max(doubt_ - 1, 0) : kDoubtedSteps;
    if (doubt_) trusted_ = next_trusted_;
    effort = iteration_.effort, effort.factorisations = iteration_.qp.kkt.factorisations;
    read_control();
    behind_ = applied_ = true, prepared_ = false;
    return measured ? status : StepStatus::kInvalidNumber;
  }

 private:
  // One false measurement can drag the plan to where single steps do not find the way back. So after a step
  // that fails, or whose state misses the forecast by more than kForetold of its size, the plan from before
  // is kept, and taken up again if a later state is much nearer to its forecast.
  static constexpr double kForetold = 1, kMuchNearer = 0.5;
  static constexpr int kDoubtedSteps = 10;

  static Model model_of(const Tables& tables, double* inputs, double* outputs) {
    const int n = length(tables.numbers("x")), m = length(tables.numbers("lam_g"));
    double* gradient = outputs + 1 + m;
    double* hessian = gradient + n + tables.numbers("jacobian_row").size();
    const int entries = length(tables.numbers("hessian_row"));
    return {n, m, inputs, inputs + n + 1, outputs, outputs + 1, gradient, gradient + n, hessian, entries};
  }

  Pattern pattern_of(const Tables& tables, const std::string& name, int rows) const {
    return {rows, tables.indices(name + "_start", INT_MAX, model.n + 1), tables.indices(name + "_row")};
  }

  double memory(int k) const { return control[remembered_[k]] / control_scale_[remembered_[k]]; }

  void shift() {
    const double horizon = free_horizon_.empty() ? horizon_ : horizon_ * plan.x[free_horizon_[0]];
    const double later = behind_ ? dt_ / std::max(dt_, horizon) : 0;
    of_x_.aim(later), of_g_.aim(later);
    const auto move = [&](const Point& from, Point& to) {
      of_x_.values(from.x.data(), to.x.data());
      of_x_.multipliers(from.lam_x.data(), to.lam_x.data());
      of_g_.multipliers(from.lam.data(), to.lam.data());
    };
    move(plan, next_);
    if (doubt_) move(trusted_, next_trusted_);
    fix_forecast();
  }

  double miss(const Point& forecast, const double* state) const {
    double most = 0;
    for (int k = 0; k < states(); ++k) {
      const double x = state[k] / state_scale_[k], foretold = forecast.x[measured_[k]];
      most =
          std::max(most, std::abs(x - foretold) / std::max(1.0, std::min(std::abs(x), std::abs(foretold))));
    }
    return most;
  }

  void go_back() {
    next_ = next_trusted_;
    fix_forecast();
    iteration_.restart(next_);
    if (iteration_.linearise(next_)) iteration_.factor();
  }

  // Until it is measured, the state is taken to be what the plan foretold.
  void fix_forecast() {
    for (int j : measured_) model.lbx[j] = model.ubx[j] = next_.x[j];
    for (int k = 0; k < length(memories_) && applied_; ++k)
      model.lbx[memories_[k]] = model.ubx[memories_[k]] = memory(k);
    model.drop_huge_bounds();
  }

  void read_control() {
    for (int k = 0, count = length(control); k < count; ++k) {
      double value = 0;
      for (int point = 0; point < length(weights_); ++point)
        value += weights_[point] * plan.x[controls_[point * count + k]];
      const double scale = control_scale_[k];
      double low = model.lbx[controls_[k]] * scale, high = model.ubx[controls_[k]] * scale;
      // Scaling a bound down and up again may have moved it by a digit.
      if (scale != 1 && low < high) low = std::nextafter(low, high), high = std::nextafter(high, low);
      control[k] = clip(value * scale, low, high);
    }
  }

  Iteration iteration_;
  Point next_;  // the plan that the step in hand works on
  Point trusted_, next_trusted_;
  Shift of_x_, of_g_;
  // Where in x the first states are: those measured, and those that remember a control, with its number.
  Indices measured_, memories_, remembered_;
  Vector state_scale_, control_scale_;
  // The control is a weighted sum over the first interval's points, which have a row of positions each.
  Vector weights_;
  Indices controls_;
  // The horizon's length is `horizon_`, times this variable if there is one.
  Indices free_horizon_;
  double horizon_, dt_;
  int iterations_;
  int doubt_ = 0;  // for how many more good steps `trusted_` is kept
  // Whether the plan is one step old, and whether `control` has been applied.
  bool behind_ = false, applied_ = false, prepared_ = false;
};

}  // namespace penalty
