// Shares of one evaluation, each on a thread of its own.
#pragma once

#include <algorithm>
#include <system_error>
#include <thread>
#include <vector>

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
  std::vector<std::thread> helpers;
  for (int t = 1; t < threads; ++t) {
    try {
      helpers.emplace_back(share, t);
    } catch (const std::system_error&) {
      share(t);
    }
  }
  share(0);
  for (auto& helper : helpers) helper.join();
}

}  // namespace penalty
