#include "bindings/arrays.hpp"

NB_MODULE(MODULE_NAME, module) {
  // A solver that a CasADi graph holds may outlive the interpreter, which is no leak.
  nanobind::set_leak_warnings(false);
  penalty::bind_subproblem(module);
  penalty::bind_iterate(module);
  penalty::bind_evaluation(module);
  penalty::bind_controller(module);
}
