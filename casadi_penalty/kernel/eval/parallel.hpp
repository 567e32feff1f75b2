// Shares of one evaluation, each on a thread of its own.
#pragma once

#include "../parallel.hpp"

namespace penalty {

// `work` counts operations on one number.
inline int threads_for(size_t work, int parts, int most) {
  // About half a millisecond, ten times what it costs to start a thread.
  constexpr size_t kWorkPerThread = 2'000'000;
  return std::max(1,
                  static_cast<int>(std::min<size_t>({size_t(most), size_t(parts), work / kWorkPerThread})));
}

template <class Share>
void run_shares(int threads, const Share& share) {
  parallel_for(threads, threads, share);
}

}  // namespace penalty
