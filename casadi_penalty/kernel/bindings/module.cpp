#include "bindings/arrays.hpp"

NB_MODULE(MODULE_NAME, module) {
  penalty::bind_subproblem(module);
  penalty::bind_iterate(module);
  penalty::bind_evaluation(module);
  penalty::bind_controller(module);
}
