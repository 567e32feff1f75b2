// Runs an exported controller from a script, and prints what each line returns and allocates.
#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <initializer_list>
#include <new>

#include "controller.h"

static long allocations = 0;

void* operator new(std::size_t size) { return ++allocations, std::malloc(size); }
void operator delete(void* memory) noexcept { std::free(memory); }
void operator delete(void* memory, std::size_t) noexcept { std::free(memory); }
void* operator new(std::size_t size, const std::nothrow_t&) noexcept { return operator new(size); }

// Number k of the plan's states, its controls, and then the statistics.
static double read(controller_t* mpc, int k) {
  constexpr int kStates = CONTROLLER_STATES * (CONTROLLER_INTERVALS + 1);
  double plan[kStates + CONTROLLER_CONTROLS * CONTROLLER_INTERVALS];
  controller_stats_t stats;
  controller_get_plan(mpc, plan, nullptr), controller_get_plan(mpc, nullptr, plan + kStates);
  controller_get_stats(mpc, &stats);
  const double others[] = {stats.cost, stats.inf_pr, stats.inf_du, 1.0 * stats.iterations};
  constexpr int kPlan = sizeof plan / sizeof *plan;
  return k < kPlan ? plan[k] : others[k - kPlan];
}

int main() {
  static char buffer[CONTROLLER_MEMORY + 1];
  for (size_t size : {0, 100, CONTROLLER_MEMORY / 3})
    if (controller_init(buffer, size)) return 1;
  if (!controller_init(buffer + 1, CONTROLLER_MEMORY) || allocations) return 1;
  controller_t* mpc = controller_create();
  if (!mpc || allocations == 0) return 1;
  char verb[64];
  double values[1000], control[CONTROLLER_CONTROLS] = {};
  for (int count; std::scanf("%63s %d", verb, &count) == 2;) {
    for (int k = 0; k < count; ++k)
      if (std::scanf("%lf", &values[k]) != 1) return 1;
    const auto is = [&](const char* name) { return std::strcmp(verb, name) == 0; };
    int code = allocations = 0;
    if (is("step"))
      code = controller_step(mpc, values, control);
    else if (is("start"))
      code = controller_start(mpc, values + 1, static_cast<int>(values[0]));
    else if (is("read"))
      control[0] = read(mpc, static_cast<int>(values[0]));
    else if (is("prepare"))
      controller_prepare(mpc);
    else if (is("reset"))
      controller_reset(mpc);
    else if (is("time"))
      code = controller_set_time(mpc, values[0]);
    else if (is("applied"))
      code = controller_set_applied(mpc, values);
    else
      code = controller_set_parameter(mpc, verb, values, count);
    std::printf("%ld %d", allocations, code);
    for (double entry : control) std::printf(" %.17g", entry);
    std::puts("");
  }
  controller_destroy(mpc);
}
