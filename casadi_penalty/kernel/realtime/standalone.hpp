// What an export does in place of Python: it owns the buffers, the parameters and the clock.
#pragma once

#include "realtime/controller.hpp"
#include "realtime/estimator.hpp"
#include "realtime/parameters.hpp"

namespace penalty {

// See freeze().
struct Frozen {
  const int32_t* values;
  size_t bytes;
};

// What the exporter wrote. It must outlive whatever is made from it.
struct Generated {
  Tables tables;
  const Parameter* parameters;
  int parameter_count;
  const Frozen* frozen;
  int frozen_count;
  // The program's functions work on (inputs, outputs, work), and return false on failure.
  int inputs, work;
  bool (*prepare)(double*, double*, double*), (*values)(double*, double*, double*),
      (*derivatives)(double*, double*, double*);
  // A controller's projection; or an estimator's transition and output.
  Routine::Code routines[2];
  // A controller's (p, lbx, ubx, lbg, ubg, soft, work) and (x, p, states, controls, work).
  bool (*limits)(const double*, double*, double*, double*, double*, double*, double*);
  bool (*plan)(const double*, const double*, double*, double*, double*);
};

class Standalone {
 public:
  StepStatus status = StepStatus::kTaken;

  Refusal set_time(double now) {
    if (!std::isfinite(now)) return Refusal::kNotFinite;
    loaded_ &= now == std::exchange(parameters_.now, now);
    return Refusal::kNone;
  }

 protected:
  explicit Standalone(const Generated& code)
      : code_(code),
        parameters_(code.tables, code.parameters, code.parameter_count),
        dt_(code.tables.number("dt")),
        inputs_(code.inputs) {
    work_.reserve(code.work);
  }
  Standalone(const Standalone&) = delete;

  Evaluators evaluators() {
    return {inputs_.data(),
            nullptr,
            {call<&Generated::prepare>, this},
            {call<&Generated::values>, this},
            {call<&Generated::derivatives>, this}};
  }

  // The order of elimination was found at the export, so as to do without Eigen.
  Ordering ordering() const {
    return [this](const Pattern& graph) {
      return code_.tables.indices("order", graph.columns(), graph.columns());
    };
  }

  const Generated& code_;
  Parameters parameters_;
  const double dt_;
  Arena work_;
  double* outputs_ = nullptr;
  bool loaded_ = false;  // whether the model has the parameters, for the time that it is

 private:
  template <auto function>
  static bool call(void* context) {
    Standalone& self = *static_cast<Standalone*>(context);
    return (self.code_.*function)(self.inputs_.data(), self.outputs_, self.work_.data());
  }

  Vector inputs_;
};

class StandaloneController : public Standalone {
 public:
  Controller controller;

  explicit StandaloneController(const Generated& code)
      : Standalone(code),
        controller(code.tables, evaluators(), code.routines[0], ordering()),
        sound_(parameters_.p) {
    outputs_ = controller.iteration.model.f;
    reset();
  }

  // Go back to the plan, the parameters and the time of the export.
  void reset() {
    parameters_.start(code_.tables);
    controller.start(code_.tables);
    sound_ = parameters_.p;
    status = StepStatus::kTaken, changed_ = true, loaded_ = false;
  }

  Refusal set_parameter(const char* name, const double* values, int count) {
    sound_before_ = parameters_.p;
    const Refusal refusal = parameters_.set(name, values, count, [&] { return take_limits(); });
    if (refusal == Refusal::kCrossedLimits) parameters_.p = sound_before_;
    if (refusal == Refusal::kNone || refusal == Refusal::kCrossedLimits) changed_ = true, loaded_ = false;
    return refusal;
  }

  Refusal set_applied(const double* control) {
    return controller.set_applied(control) ? Refusal::kNone : Refusal::kNotFinite;
  }

  void prepare() { load(), controller.prepare(); }

  void step(const double* state, double* control) {
    load();
    status = controller.step(state);
    std::copy(controller.control.begin(), controller.control.end(), control);
    parameters_.now += dt_, loaded_ = false;
  }

  void converge(const double* state, int most_iterations) {
    load();
    status = controller.converge(state, most_iterations);
  }

  void read_plan(double* states, double* controls) {
    code_.plan(controller.plan.x.data(), controller.iteration.p(), states, controls, work_.data());
  }

 private:
  // If the limits at p cross, or a price is not positive, the last sound ones stay.
  bool take_limits() {
    Model& model = controller.iteration.model;
    const auto take = [&](const Vector& p) {
      return code_.limits(p.data(), model.lbx.data(), model.ubx.data(), model.lbg.data(), model.ubg.data(),
                          model.soft.data(), work_.data()) &&
             model.first_bad_bound() < 0 &&
             std::all_of(model.soft.begin(), model.soft.end(), [](double price) { return price > 0; });
    };
    if (!take(parameters_.p)) return take(sound_), false;
    sound_ = parameters_.p;
    return true;
  }

  void load() {
    if (std::exchange(loaded_, true)) return;
    changed_ |= parameters_.follow_clock();
    if (parameters_.reads_time()) take_limits();
    if (std::exchange(changed_, false)) controller.set_parameters(parameters_.p.data());
  }

  // p when the limits were last taken, and while a new value is on trial.
  Vector sound_, sound_before_ = sound_;
  bool changed_ = true;
};

// Its p holds the inputs of one step: the time, the controls, and then the parameters.
class StandaloneEstimator : public Standalone {
 public:
  Window window;
  Estimator estimator;

  explicit StandaloneEstimator(const Generated& code)
      : Standalone(code),
        window(code.tables, code.routines[0], code.routines[1]),
        estimator(window, code.tables, evaluators(), ordering()),
        estimate_(window.size),
        controls_(code.tables.count("controls")) {
    outputs_ = estimator.iteration.model.f;
    reset();
  }

  void reset() {
    parameters_.start(code_.tables);
    estimator.start(code_.tables);
    status = StepStatus::kTaken;
  }

  Refusal set_parameter(const char* name, const double* values, int count) {
    return parameters_.set(name, values, count, [] { return true; });
  }

  // Without a control, or with one that is not finite, the last one stays.
  void step(const double* measurement, const double* control) {
    const bool sound = !control || all_finite(control, controls_);
    if (control && sound) std::copy_n(control, controls_, parameters_.p.begin() + 1);
    parameters_.follow_clock();
    status = estimator.step(parameters_.p.data(), measurement);
    if (!sound) status = StepStatus::kInvalidNumber;
    parameters_.now += dt_;
  }

  void read_estimate(int count, double* to) {
    window.read(window.steps, estimate_.data());
    std::copy_n(estimate_.begin(), count, to);
  }

 private:
  Vector estimate_;
  int controls_;
};

// Make a `Made` at the start of a pool in the buffer. Returns null if the buffer is too small.
template <class Made>
Made* make_in(void* buffer, size_t size, const Generated& code) {
  if (!buffer) return nullptr;
  Pool pool(buffer, size);
  pool.context = &code;
  pool.find_copy = [](const void* context, const void* bytes, size_t count) -> const void* {
    const Generated& own = *static_cast<const Generated*>(context);
    for (const Frozen* copy = own.frozen; copy < own.frozen + own.frozen_count; ++copy)
      if (copy->bytes == count && !std::memcmp(copy->values, bytes, count)) return copy->values;
    return nullptr;
  };
  if (setjmp(pool.failure)) return nullptr;
  return new (Allocator<Made>().allocate(1)) Made(code);
}

}  // namespace penalty

// The standard library's own would throw, and so link in its exceptions and their heap. Neither is ever
// called.
#if defined(PENALTY_NO_HEAP) && defined(__GLIBCXX__) && defined(__NEWLIB__)
namespace std {
__attribute__((weak)) void __throw_length_error(const char*) { __builtin_trap(); }
__attribute__((weak)) void __throw_bad_function_call() { __builtin_trap(); }
}  // namespace std
#endif
