// What the analysis knows of a matrix.
#pragma once

#include "linalg/sparse.hpp"

namespace penalty::analysis {

// The matrix's graph, with the size of a typical value on each edge.
struct Graph : Pattern {
  // A diagonal beyond this holds its unknown at 0.
  static constexpr double kHuge = 1e8;
  // A global parameter has this many times the mean degree. It is eliminated last, so no row may wait for it.
  static constexpr int kHub = 20;

  List<float> weight;
  // For each node: whether it is an equality row, is held at 0, and may be a row's partner in a 2×2 pivot.
  List<char> hollow, pinned, eligible;

  Graph(int n, const Indices& entry_row, const Indices& entry_column, const Indices& hollow_nodes,
        const double* sample)
      : hollow(hollow_nodes.begin(), hollow_nodes.end()), pinned(n), eligible(n) {
    Indices from, entry;
    from.reserve(2 * entry_row.size()), entry.reserve(2 * entry_row.size());
    for (int k = 0; k < length(entry_row); ++k) {
      if (entry_row[k] == entry_column[k] && sample && std::abs(sample[k]) > kHuge)
        pinned[entry_row[k]] = true;
      if (entry_row[k] < 0 || entry_row[k] == entry_column[k]) continue;
      from.insert(from.end(), {entry_row[k], entry_column[k]});
      entry.insert(entry.end(), {k, k});
    }
    Pattern::operator=(grouped(n, n, from, entry));
    from = Indices(), entry = Indices();
    weight.reserve(row.size());
    Indices seen(n, -1);
    for (int j = 0, k = 0; j < n; ++j) {
      for (; k < start[j + 1]; ++k) {
        const int e = row[k], i = entry_row[e] + entry_column[e] - j;
        if (std::exchange(seen[i], j) == j) continue;
        row[weight.size()] = i;
        weight.push_back(sample ? std::min(std::abs(sample[e]), 1e30) : 1);
      }
      start[j + 1] = length(weight);
    }
    row.resize(weight.size());
    const int most = kHub * (1 + entries() / std::max(n, 1));
    for (int v = 0; v < n; ++v) eligible[v] = !hollow[v] && !pinned[v] && (*this)[v].size() <= most;
  }
};

}  // namespace penalty::analysis
