// The order of elimination, chosen by the work that it predicts.
#pragma once

#include <functional>
#include <numeric>

#include "linalg/eigen.hpp"

namespace penalty {

// Proposes the order of elimination for a symmetric pattern given without its diagonal.
using Ordering = std::function<Indices(const Pattern&)>;

inline Indices natural_order(const Pattern& graph) {
  Indices order(graph.columns());
  std::iota(order.begin(), order.end(), 0);
  return order;
}

namespace analysis {

// The matrix's graph, with the size of a typical value on each edge.
struct Adjacency : Pattern {
  List<float> weight;

  Adjacency(int n, const Indices& entry_row, const Indices& entry_column, const double* sample) {
    Indices from, entry;
    from.reserve(2 * entry_row.size()), entry.reserve(2 * entry_row.size());
    for (int k = 0; k < length(entry_row); ++k) {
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
  }
};

// A hollow node (an equality row) has no diagonal to pivot on. Hold each back until a neighbour of its
// own has been eliminated whose edge has at least `share` of the row's largest weight, and make the two
// partners: neighbours in the order, and a good 2×2 pivot.
inline Indices hold_back(const Adjacency& graph, const Indices& order, const Indices& hollow, double share,
                         Indices& partner) {
  enum { kUnseen, kWaiting, kSpare, kDone };
  const int n = graph.columns();
  Indices state(n, kUnseen), to_come(n), place(n), result;
  Vector least(n);
  partner.assign(n, -1);
  for (int v = 0; v < n; ++v) {
    for (int k = graph.start[v]; k < graph.start[v + 1]; ++k) {
      to_come[v] += !hollow[graph.row[k]];
      least[v] = std::max(least[v], share * graph.weight[k]);
    }
  }
  const auto emit = [&](int v, int new_state) {
    place[v] = length(result);
    result.push_back(v);
    state[v] = new_state;
  };
  for (int v : order) {
    int best = -1;
    double best_score = -1;
    for (int k = graph.start[v]; k < graph.start[v + 1]; ++k) {
      const int w = graph.row[k], needy = hollow[v] ? v : w;
      to_come[w] -= !hollow[v];
      if (state[w] != (hollow[v] ? kSpare : kWaiting) ||
          (graph.weight[k] < least[needy] && to_come[needy] > 0))
        continue;
      const double score = graph.weight[k] * (1 + 1.0 / (1 + to_come[needy]));
      if (score > best_score) best = w, best_score = score;
    }
    if (hollow[v]) {
      if (best >= 0) state[best] = kDone;
      if (best >= 0 && share > 0) {  // it waits for the row, since its own diagonal may vanish
        result[place[best]] = -1;
        partner[v] = best, partner[best] = v;
        emit(best, kDone);
      }
      if (best >= 0 || to_come[v] == 0)
        emit(v, kDone);
      else
        state[v] = kWaiting;
      continue;
    }
    emit(v, best < 0 ? kSpare : kDone);
    if (best < 0) continue;
    partner[v] = best, partner[best] = v;
    emit(best, kDone);
    for (int w : graph[v])
      if (state[w] == kWaiting && to_come[w] == 0) emit(w, kDone);
  }
  for (int v : order)
    if (state[v] == kWaiting) emit(v, kDone);
  result.erase(std::remove(result.begin(), result.end(), -1), result.end());
  return result;
}

// Sums of these differ for different sets of numbers, but for a chance of 2⁻⁶⁴.
inline uint64_t scrambled(uint64_t k) {
  for (int round = 0; round < 3; ++round) k = (k + 1) * 0x9E3779B97F4A7C15ull, k ^= k >> 29;
  return k;
}

// An order with its elimination tree and the number of entries below each diagonal, by position.
struct Elimination {
  Indices partner, order, parent, below;
  List<uint64_t> fingerprint;  // of the rows of those entries
  double flops = 0;

  Elimination(const Adjacency& graph, const Indices& proposed, const Indices& hollow, double share)
      : order(hold_back(graph, proposed, hollow, share, partner)),
        parent(order.size(), -1),
        below(order.size()),
        fingerprint(order.size()) {
    const int n = graph.columns();
    Indices position(n), mark(n, -1);
    for (int k = 0; k < n; ++k) position[order[k]] = k;
    for (int k = 0; k < n; ++k) {
      mark[k] = k;
      const uint64_t print = scrambled(k);
      for (int w : graph[order[k]]) {
        for (int i = position[w]; i < k && mark[i] != k; i = parent[i]) {
          if (parent[i] < 0) parent[i] = k;
          ++below[i], fingerprint[i] += print;
          mark[i] = k;
        }
      }
    }
    for (double count : below) flops += count * (count + 20);
  }
};

// Waiting for a partner with this share of its row's largest weight spares delayed pivots, and may cost this
// factor in flops.
constexpr double kStrongShare = 0.1, kStrongPrice = 1.5;
// Dissecting takes as long as some 30,000 flops for each edge, and may save half of twenty factorisations.
constexpr double kFlopsWorthDissecting = 2500;

inline Elimination with_partners(const Adjacency& graph, const Indices& proposed, const Indices& hollow) {
  require(length(proposed) == graph.columns() && all_within(proposed, 0, graph.columns()), "not an order");
  Elimination eager(graph, proposed, hollow, 0);
  if (std::count(hollow.begin(), hollow.end(), 0) == length(hollow)) return eager;
  Elimination choosy(graph, proposed, hollow, kStrongShare);
  return choosy.flops <= kStrongPrice * eager.flops ? choosy : eager;
}

// `dissection` is optional, and may decline by returning nothing.
inline Elimination choose_elimination(const Adjacency& graph, const Indices& hollow, const Ordering& ordering,
                                      const Ordering& dissection) {
  Elimination first = with_partners(graph, ordering(graph), hollow);
  if (!dissection || first.flops <= kFlopsWorthDissecting * graph.entries()) return first;
  const Indices dissected = dissection(graph);
  if (dissected.empty()) return first;
  Elimination second = with_partners(graph, dissected, hollow);
  return second.flops < first.flops ? second : first;
}

}  // namespace analysis
}  // namespace penalty
