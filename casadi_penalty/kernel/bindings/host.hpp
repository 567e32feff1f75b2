// The means of a factorisation inside Python; see host.py.
#pragma once

#include "bindings/arrays.hpp"
#include "linalg/ldl.hpp"

namespace penalty {

inline Means python_means() {
  const auto host = [](const char* name) {
    return nb::getattr(nb::module_::import_("casadi_penalty.kernel.host"), name);
  };
  const auto dissection = [host](const Pattern& graph) {
    const nb::gil_scoped_acquire locked;
    return copied(nb::cast<Given<int>>(host("nested_dissection")(owned(graph.start), owned(graph.row))));
  };
  const auto threads = [host] {
    const nb::gil_scoped_acquire locked;
    return nb::cast<int>(host("threads")());
  };
  return {minimum_degree_order, dissection, threads};
}

}  // namespace penalty
