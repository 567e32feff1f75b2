// Elimination in a small front that is mostly zeros, by a recipe that visits only the other entries.
//
// Inequality rows, variables that one equation defines, and narrow bands give pivots with a handful of
// entries each. As dense fronts they cost more in overhead and zeros than in arithmetic.
#pragma once

#include <array>

#include "linalg/front.hpp"

namespace penalty::sparse_front {

// The most entries below a pivot, and the largest front, whose pattern fits one word for each column.
constexpr int kMostEntries = 10, kLargest = 64;

// A recipe is a run of steps, each a 1×1 or 2×2 pivot. A step is its kind, the local rows of its entries, and
// its kind again, so that it can be read backwards. Its factors are D⁻¹ and then L, row by row.
using Code = uint8_t;
constexpr int width(Code kind) { return 1 + kind % 2; }
constexpr int count(Code kind) { return kind / 2; }
constexpr int factors(Code kind) { return width(kind) * (count(kind) + 2) - 1; }

// Append the steps for a front whose column j has entries in the rows `pattern[j]`, as bits. `paired` has a
// bit for each 2×2 pivot's first column. Returns the flops, and adds to `stored` the number of factors.
inline double write_recipe(uint64_t* pattern, uint64_t paired, int pivots, int size, List<Code>& code,
                           size_t& stored) {
  double flops = 0;
  for (int k = 0, wide; k < pivots; k += wide) {
    wide = 1 + (paired >> k & 1);
    const uint64_t below = pattern[k] | pattern[k + wide - 1];
    const size_t first = code.size();
    code.push_back(0);
    for (int i = k + wide; i < size; ++i)
      if (below >> i & 1) code.push_back(static_cast<Code>(i)), pattern[i] |= below;
    const int entries = static_cast<int>(code.size() - first) - 1;
    if (entries > kMostEntries) {
      code.resize(first);
      break;
    }
    code.push_back(code[first] = static_cast<Code>(2 * entries + wide - 1));
    stored += factors(code[first]);
    flops += wide * (entries + 1) * (entries + wide);
  }
  return flops;
}

// A pivot with one entry changes only a diagonal, so it cannot spoil others. It may be as small as the
// regularisation of an active row.
constexpr double kLoneThreshold = 1e-13;

// Each eliminates the pivot at column k if that is stable, and returns its negative eigenvalues, or else -1.
template <int kCount>
int single(double* a, int stride, int k, const Code* rows, double* factors) {
  const double* u = a + k * stride;
  const double inverse = 1 / u[k];
  double w[kCount + 1], l[kCount + 1], most = 0;
  int row[kCount + 1];
  for (int i = 0; i < kCount; ++i) {
    w[i] = u[row[i] = rows[i]];
    factors[1 + i] = l[i] = w[i] * inverse;
    most = std::max(most, std::abs(w[i]));
  }
  if (!(most * (kCount == 1 ? kLoneThreshold : kPivotThreshold) < std::abs(u[k]))) return -1;
  factors[0] = inverse;
  for (int j = 0; j < kCount; ++j) {
    double* column = a + row[j] * stride;
    for (int i = j; i < kCount; ++i) column[row[i]] -= l[i] * w[j];
  }
  return inverse < 0;
}

template <int kCount>
int pair(double* a, int stride, int k, const Code* rows, double* factors) {
  const double *u = a + k * stride, *v = u + stride;
  const PairPivot pivot(u[k], u[k + 1], v[k + 1]);
  double p[kCount + 1], q[kCount + 1], most = 0;
  int row[kCount + 1];
  for (int i = 0; i < kCount; ++i) {
    row[i] = rows[i];
    factors[3 + 2 * i] = p[i] = pivot.a * u[row[i]] + pivot.b * v[row[i]];
    factors[4 + 2 * i] = q[i] = pivot.b * u[row[i]] + pivot.c * v[row[i]];
    most = std::max(most, std::max(std::abs(p[i]), std::abs(q[i])));
  }
  if (!(pivot.sound && most * kPivotThreshold <= 1)) return -1;
  factors[0] = pivot.a, factors[1] = pivot.b, factors[2] = pivot.c;
  for (int j = 0; j < kCount; ++j) {
    double* column = a + row[j] * stride;
    const double uj = u[row[j]], vj = v[row[j]];
    for (int i = j; i < kCount; ++i) column[row[i]] = column[row[i]] - p[i] * uj - q[i] * vj;
  }
  return pivot.negative;
}

template <size_t... kKinds>
constexpr auto list_steps(std::index_sequence<kKinds...>) {
  return std::array{(width(kKinds) == 1 ? single<count(kKinds)> : pair<count(kKinds)>)...};
}
inline constexpr auto kSteps = list_steps(std::make_index_sequence<2 * kMostEntries + 2>());

// A place in a recipe and its factors, and the pivots that lie before it.
struct Cursor {
  const Code* code;
  double* factors;
  int pivots;

  void pass(Code kind) {
    code += count(kind) + 2, factors += sparse_front::factors(kind), pivots += width(kind);
  }
};

// Follow the recipe until `end` or an unstable pivot, and return where that is.
inline Cursor eliminate(double* a, int stride, Cursor at, const Code* end, int& negative) {
  while (at.code < end) {
    const Code kind = *at.code;
    const int found = kSteps[kind](a, stride, at.pivots, at.code + 1, at.factors);
    if (found < 0) break;
    negative += found;
    at.pass(kind);
  }
  return at;
}

// x ← D⁻¹L⁻¹ x, where `index` has the front's place in x.
inline void forward(Cursor at, const Code* end, const int* index, double* x) {
  for (; at.code < end; at.pass(*at.code)) {
    const Code kind = *at.code, *rows = at.code + 1;
    const double* f = at.factors;
    double& first = x[index[at.pivots]];
    const double y = first;
    if (width(kind) == 1) {
      first = f[0] * y;
      for (int i = 0; i < count(kind); ++i) x[index[rows[i]]] -= f[1 + i] * y;
    } else {
      double& second = x[index[at.pivots + 1]];
      const double z = second;
      first = f[0] * y + f[1] * z, second = f[1] * y + f[2] * z;
      for (int i = 0; i < count(kind); ++i) x[index[rows[i]]] -= f[3 + 2 * i] * y + f[4 + 2 * i] * z;
    }
  }
}

// x ← L⁻ᵀ x, from where eliminate() stopped.
inline void backward(Cursor at, const int* index, double* x) {
  while (at.pivots > 0) {
    const Code kind = at.code[-1];
    at.code -= count(kind) + 2, at.factors -= factors(kind), at.pivots -= width(kind);
    const Code* rows = at.code + 1;
    const double* f = at.factors;
    double y = x[index[at.pivots]];
    // The first rows were solved last, so they are waited for last.
    if (width(kind) == 1) {
      for (int i = count(kind); i-- > 0;) y -= f[1 + i] * x[index[rows[i]]];
    } else {
      double z = x[index[at.pivots + 1]];
      for (int i = count(kind); i-- > 0;) {
        const double known = x[index[rows[i]]];
        y -= f[3 + 2 * i] * known, z -= f[4 + 2 * i] * known;
      }
      x[index[at.pivots + 1]] = z;
    }
    x[index[at.pivots]] = y;
  }
}

}  // namespace penalty::sparse_front
