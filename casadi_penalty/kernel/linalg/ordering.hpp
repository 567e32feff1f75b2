// The order of elimination, chosen by the work that it predicts.
#pragma once

#include <functional>
#include <numeric>

#include "linalg/eigen.hpp"
#include "linalg/matching.hpp"

namespace penalty {

// Proposes the order of elimination for a symmetric pattern given without its diagonal.
using Ordering = std::function<Indices(const Pattern&)>;

inline Indices natural_order(const Pattern& graph) {
  Indices order(graph.columns());
  std::iota(order.begin(), order.end(), 0);
  return order;
}

namespace analysis {

// A hollow node (an equality row) has no diagonal to pivot on. Hold each back until a neighbour of its
// own has been eliminated whose edge has at least `share` of the row's largest weight, and make the two
// partners: neighbours in the order, and a good 2×2 pivot.
// The partners that are given stay so.
inline Indices hold_back(const Graph& graph, const Indices& order, double share, Indices& partner) {
  const List<char>& hollow = graph.hollow;
  enum { kUnseen, kWaiting, kSpare, kDone };
  const int n = graph.columns();
  require(length(order) == n && all_within(order, 0, n), "not an order");
  Indices state(n, kUnseen), to_come(n), place(n), result;
  Vector least(n);
  const Indices given = partner;
  for (int v = 0; v < n; ++v) {
    for (int k = graph.start[v]; k < graph.start[v + 1]; ++k) {
      if (!graph.eligible[graph.row[k]]) continue;
      ++to_come[v];
      least[v] = std::max(least[v], share * graph.weight[k]);
    }
  }
  const auto emit = [&](int v, int new_state) {
    place[v] = length(result);
    result.push_back(v);
    state[v] = new_state;
  };
  for (int v : order) {
    if (hollow[v] && given[v] >= 0) continue;
    int best = given[v];
    double best_score = best < 0 ? -1 : kInfinity;
    for (int k = graph.start[v]; k < graph.start[v + 1]; ++k) {
      const int w = graph.row[k], needy = hollow[v] ? v : w;
      to_come[w] -= graph.eligible[v];
      if (!(hollow[v] || graph.eligible[v]) || state[w] != (hollow[v] ? kSpare : kWaiting) ||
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
    emit(v, best < 0 && graph.eligible[v] ? kSpare : kDone);
    if (best >= 0) partner[v] = best, partner[best] = v, emit(best, kDone);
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
  bool strong;  // whether every row has waited for a strong partner

  Elimination(const Graph& graph, const Indices& proposed, double share, Indices matched = {})
      : partner(matched.empty() ? Indices(graph.columns(), -1) : std::move(matched)),
        order(hold_back(graph, proposed, share, partner)),
        parent(order.size(), -1),
        below(order.size()),
        fingerprint(order.size()),
        strong(share > 0) {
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
// Flops for each edge. Another minimum degree takes some 1,000, and dissecting 30,000, and each may save half
// of twenty factorisations.
constexpr double kFlopsWorthMatching = 100, kFlopsWorthDissecting = 2500;

inline double price(const Elimination& e) { return e.strong ? e.flops : kStrongPrice * e.flops; }

// `dissection` may decline by returning nothing. Without it, `ordering` is called once, on the graph itself.
inline Elimination choose_elimination(const Graph& graph, const Ordering& ordering,
                                      const Ordering& dissection) {
  const bool has_rows = std::count(graph.hollow.begin(), graph.hollow.end(), true);
  const Indices proposed = ordering(graph);
  Elimination best(graph, proposed, has_rows ? 0 : kStrongShare);
  const auto consider = [&](Elimination other) {
    const bool better = price(other) <= price(best);
    if (better) best = std::move(other);
    return better;
  };
  const auto is_worth = [&](double flops) { return dissection && best.flops > flops * graph.entries(); };
  if (has_rows) consider({graph, proposed, kStrongShare});

  // Rows that wait can spoil an order: beside a global parameter they may all wait until the end.
  if (has_rows && is_worth(kFlopsWorthMatching)) {
    const Indices partner = Matching(graph).partner;
    const Pattern pairs = contracted(graph, partner);
    if (consider({graph, ordering(pairs), kStrongShare, partner})) {
      const Indices dissected = is_worth(kFlopsWorthDissecting) ? dissection(pairs) : Indices();
      if (!dissected.empty()) consider({graph, dissected, kStrongShare, partner});
      return best;
    }
  }
  const Indices dissected = is_worth(kFlopsWorthDissecting) ? dissection(graph) : Indices();
  if (dissected.empty()) return best;
  if (has_rows) consider({graph, dissected, 0});
  consider({graph, dissected, kStrongShare});
  return best;
}

}  // namespace analysis
}  // namespace penalty
