// Runs an exported controller from a script, and prints what each line returns and allocates.
#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <new>

#include "controller.h"

static long allocations = 0;

// The kernel's containers all come here.
void* operator new(std::size_t size) { return ++allocations, std::malloc(size); }
void operator delete(void* memory) noexcept { std::free(memory); }
void operator delete(void* memory, std::size_t) noexcept { std::free(memory); }
void* operator new(std::size_t size, const std::nothrow_t&) noexcept { return operator new(size); }

int main() {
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
