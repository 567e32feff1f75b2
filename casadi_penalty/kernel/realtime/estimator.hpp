// The real-time step of moving-horizon estimation. Python's Mhe and an exported estimator both run this.
// After the constructor nothing here allocates, unless the model's own functions do.
#pragma once

#include "realtime/iteration.hpp"
#include "realtime/window.hpp"

namespace penalty {

class Estimator {
 public:
  Iteration iteration;
  // Of the latest step: see Window::misfit and Window::poorly_integrated.
  double misfit = 0;
  int poorly_integrated = -1;

  Estimator(Window& window, const Tables& tables, const Evaluators& evaluators, Ordering ordering)
      : iteration(tables, evaluators, std::move(ordering)), window_(window) {
    require(length(window.plan.x) == iteration.model.n && length(window.plan.lam) == iteration.model.m &&
                window.parameters() == tables.count("parameters"),
            "the window does not fit the program");
    window.rehearse(tables.table("p", window.filter.transition.inputs).values);
    pose();
    iteration.reserve(tables, window.plan);
    start(tables);
  }

  void start(const Tables& tables) {
    window_.start(tables);
    iteration.restart(window_.plan);
    misfit = 0, poorly_integrated = -1;
  }

  // Leaves the estimate in the window's plan. It is finite whatever the status.
  StepStatus step(const double* inputs, const double* measurement) {
    [[maybe_unused]] const FlushSubnormals guard;
    window_.push(inputs, measurement);
    pose();
    // What was carried over from before would make an export differ from the estimator that it came from.
    iteration.restart(window_.plan);
    iteration.begin_step();
    StepStatus status;
    do {
      iteration.linearise(window_.plan);
      status = iteration.advance(window_.plan);
    } while (iteration.goes_on(status));
    iteration.end_step();
    misfit = window_.misfit(iteration.foretold_cost);
    poorly_integrated = window_.poorly_integrated();
    return status == StepStatus::kTaken && poorly_integrated >= 0 ? StepStatus::kInaccurate : status;
  }

 private:
  void pose() {
    window_.write_parameters(iteration.p());
    iteration.parameters_changed();
  }

  Window& window_;
};

}  // namespace penalty
