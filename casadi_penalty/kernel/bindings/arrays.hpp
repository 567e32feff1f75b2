// NumPy arrays at the kernel's boundary, where every shape is checked.
#pragma once

#include <nanobind/nanobind.h>
#include <nanobind/ndarray.h>

#include "linalg/sparse.hpp"

namespace penalty {

namespace nb = nanobind;
using namespace nb::literals;

template <class T>
using Given = nb::ndarray<const T, nb::ndim<1>, nb::c_contig, nb::device::cpu>;
// Shared with Python: bind these with noconvert(), and keep them alive.
using Buffer = nb::ndarray<double, nb::ndim<1>, nb::c_contig, nb::device::cpu>;
template <class T>
using Array = nb::ndarray<nb::numpy, T, nb::ndim<1>>;
using Unlocked = nb::call_guard<nb::gil_scoped_release>;

template <class T>
List<T> copied(const Given<T>& array) {
  return List<T>(array.data(), array.data() + array.size());
}

inline Pattern pattern(int rows, const Given<int>& start, const Given<int>& row) {
  return Pattern(rows, copied(start), copied(row));
}

inline double* sized(const Buffer& buffer, int size) {
  require(buffer.size() == static_cast<size_t>(size), "an array has the wrong length");
  return buffer.data();
}

// A view, for a property whose owner keeps it alive.
template <class T>
Array<T> view(List<T>& values) {
  return Array<T>(values.data(), {values.size()});
}

// An array that owns its values.
template <class T>
Array<T> owned(List<T> values) {
  auto* kept = new List<T>(std::move(values));
  nb::capsule owner(kept, [](void* p) noexcept { delete static_cast<List<T>*>(p); });
  return Array<T>(kept->data(), {kept->size()}, owner);
}

void bind_subproblem(nb::module_& module);
void bind_iterate(nb::module_& module);
void bind_evaluation(nb::module_& module);
void bind_controller(nb::module_& module);

}  // namespace penalty
