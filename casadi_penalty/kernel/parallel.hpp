// Independent items of work on several threads. The threads end with the call, so a fork is safe.
#pragma once

#include "common.hpp"

#ifndef PENALTY_NO_THREADS
#include <atomic>
#include <cfenv>
#include <exception>
#include <system_error>
#include <thread>
#endif

namespace penalty {

// Calls work(0) to work(count - 1), starting them in that order.
template <class Work>
void parallel_for([[maybe_unused]] int threads, int count, const Work& work) {
#ifndef PENALTY_NO_THREADS
  if (std::min(threads, count) > 1) {
    std::atomic<int> next{0};
    std::atomic<bool> failed{false};
    std::exception_ptr error;
    const auto drain = [&] {
      try {
        for (int item; !failed && (item = next++) < count;) work(item);
      } catch (...) {
        if (!failed.exchange(true)) error = std::current_exception();
      }
    };
    // Not every system hands a new thread its parent's treatment of subnormal numbers.
    std::fenv_t modes;
    std::fegetenv(&modes);
    List<std::thread> others;
    others.reserve(threads);
    try {
      while (length(others) + 1 < std::min(threads, count))
        others.emplace_back([&] { std::fesetenv(&modes), drain(); });
    } catch (const std::system_error&) {
      // Those that did start share the work.
    }
    drain();
    for (std::thread& other : others) other.join();
    if (error) std::rethrow_exception(error);
    return;
  }
#endif
  for (int item = 0; item < count; ++item) work(item);
}

}  // namespace penalty
