// Tells Python which build of the kernel this processor can run.
#include <nanobind/nanobind.h>

#include "../platform.hpp"

NB_MODULE(_cpu, module) { module.attr("HAS_AVX2") = penalty::has_avx2(); }
