// What an exported controller does in place of Python: it owns the buffers, the parameters and the clock.
#pragma once

// Some embedded toolchains have no <thread>.
#define PENALTY_NO_THREADS

#include "realtime/controller.hpp"

namespace penalty {

// The generated model. Its functions work on (inputs, outputs, work), and return false on failure.
struct GeneratedModel {
  using Function = bool (*)(double*, double*, double*);
  int inputs, outputs, work;
  Function parameters, values, derivatives;
  // (p, lbx, ubx, lbg, ubg)
  bool (*limits)(const double*, double*, double*, double*, double*);
};

enum class Refusal { kNone, kUnknownName, kWrongCount, kNotFinite, kCrossedLimits };

class Standalone {
 public:
  Standalone(Tables tables, const List<std::string>& names, const GeneratedModel& model)
      : tables_(std::move(tables)),
        model_(model),
        inputs_(model.inputs),
        outputs_(model.outputs),
        mesh_(tables_.numbers("mesh")),
        before_(tables_.numbers("p")),
        p_(&inputs_[length(tables_.numbers("x"))] + 1 + length(tables_.numbers("lam_g"))),
        clock_(tables_.indices("clock", length(before_))),
        horizon_(tables_.number("expected_horizon")),
        dt_(tables_.number("dt")),
        discrete_(tables_.number("discrete") != 0) {
    for (int k = 0; k < length(names); ++k) {
      const std::string key = "parameter" + std::to_string(k);
      parameters_.push_back({names[k], tables_.count(key + "_size"), tables_.indices(key, length(before_)),
                             tables_.numbers(key + "_times"), tables_.numbers(key + "_samples")});
    }
    work_.reserve(model.work);
    inputs_[tables_.numbers("x").size()] = 1;
    std::copy(before_.begin(), before_.end(), p_);
    call(model_.parameters);
    const Evaluators evaluators{[this] { return call(model_.values); },
                                [this] { return call(model_.derivatives); }};
    controller_.emplace(tables_, inputs_.data(), outputs_.data(), evaluators, [this](const Pattern& graph) {
      return tables_.indices("order", graph.columns(), graph.columns());
    });
    limits_.emplace(controller_->model);
    reset();
  }

  // Go back to the plan, the parameters and the time of the export.
  void reset() {
    std::copy_n(tables_.numbers("p").begin(), before_.size(), p_);
    for (Parameter& parameter : parameters_) parameter.moving = !parameter.times.empty();
    controller_->start(tables_);
    now_ = tables_.number("now");
    status = StepStatus::kTaken;
    changed_ = true, loaded_ = false;
  }

  // A varying parameter takes one value, one for each interval, or one for each mesh point.
  Refusal set_parameter(std::string_view name, const double* values, int count) {
    const auto found = std::find_if(parameters_.begin(), parameters_.end(),
                                    [&](const Parameter& parameter) { return parameter.name == name; });
    if (found == parameters_.end()) return Refusal::kUnknownName;
    const int size = found->size, rows = count / size, intervals = length(found->slots) / (2 * size);
    if (count % size || !(rows == 1 || (intervals > 0 && (rows == intervals || rows == intervals + 1))))
      return Refusal::kWrongCount;
    if (!all_finite(values, count)) return Refusal::kNotFinite;
    std::copy_n(p_, before_.size(), before_.begin());
    const bool joined = discrete_ || rows > intervals;
    for (int k = 0; k < length(found->slots); ++k) {
      const int row = std::min(k / (2 * size) + (joined ? k / size % 2 : 0), rows - 1);
      p_[found->slots[k]] = values[row * size + k % size];
    }
    if (intervals == 0 && !take_limits()) {
      std::copy(before_.begin(), before_.end(), p_);
      return Refusal::kCrossedLimits;
    }
    found->moving = false;
    changed_ = true, loaded_ = false;
    return Refusal::kNone;
  }

  Refusal set_time(double now) {
    if (!std::isfinite(now)) return Refusal::kNotFinite;
    loaded_ &= now == std::exchange(now_, now);
    return Refusal::kNone;
  }

  Refusal set_applied(const double* control) {
    return controller_->set_applied(control) ? Refusal::kNone : Refusal::kNotFinite;
  }

  void prepare() {
    load();
    controller_->prepare();
  }

  void step(const double* state, double* control) {
    load();
    status = controller_->step(state);
    std::copy(controller_->control.begin(), controller_->control.end(), control);
    now_ += dt_, loaded_ = false;
  }

  StepStatus status = StepStatus::kTaken;

 private:
  struct Parameter {
    std::string name;
    int size;
    Indices slots;  // in p; for a varying one by interval, then its two ends, then entry
    // A reference that the horizon moves along, with a row of samples for each time.
    Vector times, samples;
    bool moving = false;
  };

  bool call(GeneratedModel::Function function) {
    return function(inputs_.data(), outputs_.data(), work_.data());
  }

  bool take_limits() {
    Model &from = *limits_, &to = controller_->model;
    if (!model_.limits(p_, from.lbx.data(), from.ubx.data(), from.lbg.data(), from.ubg.data()) ||
        from.first_bad_bound() >= 0)
      return false;
    to.lbx = from.lbx, to.ubx = from.ubx, to.lbg = from.lbg, to.ubg = from.ubg;
    return true;
  }

  // Bring p up to date, and all that the model computes from it.
  void load() {
    if (std::exchange(loaded_, true)) return;
    for (int slot : clock_) p_[slot] = now_, changed_ = true;
    // If the time crosses a pair of limits, the last sound ones stay.
    if (!clock_.empty()) take_limits();
    for (const Parameter& parameter : parameters_)
      if (parameter.moving) follow(parameter), changed_ = true;
    if (!std::exchange(changed_, false)) return;
    call(model_.parameters);
    controller_->unprepare();
  }

  void follow(const Parameter& parameter) {
    const Vector& times = parameter.times;
    for (int end = 0, size = parameter.size; end * size < length(parameter.slots); ++end) {
      const double t = clip(now_ + horizon_ * mesh_[(end + 1) / 2], times.front(), times.back());
      const int before =
          static_cast<int>(std::upper_bound(times.begin(), times.end(), t) - times.begin()) - 1;
      const int after = std::min(before + 1, length(times) - 1);
      const double share = after > before ? (t - times[before]) / (times[after] - times[before]) : 0;
      const double *first = &parameter.samples[before * size], *second = &parameter.samples[after * size];
      for (int k = 0; k < size; ++k)
        p_[parameter.slots[end * size + k]] = first[k] + share * (second[k] - first[k]);
    }
  }

  Tables tables_;
  GeneratedModel model_;
  Vector inputs_, outputs_, mesh_;
  Vector before_;  // p, while a new value is on trial
  double* p_;
  Indices clock_;  // where p holds the time, if the model reads it
  double horizon_, dt_, now_ = 0;
  bool discrete_, changed_ = true, loaded_ = false;
  List<Parameter> parameters_;
  Arena work_;
  std::optional<Controller> controller_;
  std::optional<Model> limits_;  // the bounds, while they are on trial
};

}  // namespace penalty
