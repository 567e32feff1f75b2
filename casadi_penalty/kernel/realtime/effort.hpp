// The work that a step has taken.
#pragma once

#include "realtime/routine.hpp"

#ifndef PENALTY_EXPORTED
#include <chrono>
#endif

namespace penalty {

// Counts and times the calls to one thing.
struct Meter {
  int calls = 0;
  double seconds = 0;

  template <class Work>
  bool operator()(const Work& work, int count = 1) {
    const double started = now();
    const bool result = work();
    calls += count, seconds += now() - started;
    return result;
  }

 private:
  static double now() {
#ifdef PENALTY_EXPORTED
    return 0;
#else
    return std::chrono::duration<double>(std::chrono::steady_clock::now().time_since_epoch()).count();
#endif
  }
};

struct Effort {
  Meter values, derivatives, subproblems;
  int iterations = 0, factorisations = 0;
};

}  // namespace penalty
