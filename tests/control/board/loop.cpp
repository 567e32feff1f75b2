// The closed loop of test_board.py: a plant, its exported estimator and its exported controller.
#include <cmath>
#include <initializer_list>

#include "controller.h"
#include "estimator.h"

void report(double value);

static unsigned char controller_memory[CONTROLLER_MEMORY], estimator_memory[ESTIMATOR_MEMORY];

static void advance(double* x, double force) {
  for (int k = 0; k < 20; ++k) {
    const double s = std::sin(x[1]), c = std::cos(x[1]), h = CONTROLLER_DT / 20;
    const double push = (force + 0.25 * s * (0.6 * x[3] * x[3] - 9.81 * c)) / (1.2 + 0.25 * s * s);
    x[2] += h * push, x[3] += h * (9.81 * s - push * c) / 0.6;
    x[0] += h * x[2], x[1] += h * x[3];
  }
}

int run() {
  controller_t* mpc = controller_init(controller_memory, sizeof controller_memory);
  estimator_t* mhe = estimator_init(estimator_memory, sizeof estimator_memory);
  if (!mpc || !mhe) return 1;
  double plant[] = {0, 0.3, 0, 0}, estimate[ESTIMATOR_STATES], force = 0;
  for (int step = 0; step < STEPS; ++step) {
    const double goal = step < STEPS / 2 ? 0 : 1.4;
    const double measured[] = {plant[0] + 1e-3 * std::sin(7 * step), plant[1] + 1e-3 * std::cos(5 * step)};
    controller_set_parameter(mpc, "goal", &goal, 1);
    const int estimated = estimator_step(mhe, measured, &force, estimate);
    const int controlled = controller_step(mpc, estimate, &force);
    for (double value : {1.0 * estimated, 1.0 * controlled, force}) report(value);
    for (double value : estimate) report(value);
    advance(plant, force);
  }
  return 0;
}
