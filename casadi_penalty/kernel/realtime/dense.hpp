// The small dense matrices of the estimator's filter.
#pragma once

#include "common.hpp"

namespace penalty {

// A view, column by column.
struct Matrix {
  double* values;
  int rows, columns;

  double& operator()(int i, int j) const { return values[i + j * rows]; }
  double* column(int j) const { return values + j * rows; }
  double* end() const { return column(columns); }
  void clear() const { std::fill(values, end(), 0.0); }

  // y += factor · A x
  void add_product(const double* x, double* y, double factor = 1) const {
    for (int j = 0; j < columns; ++j)
      if (const double by = factor * x[j]; by != 0)
        for (int i = 0; i < rows; ++i) y[i] += (*this)(i, j) * by;
  }
};

// Turn the first `rows` rows lower triangular by rotating columns, which keeps A Aᵀ. Givens' rotations stay
// accurate where the columns differ in size by many orders, as those of a guess and a precise sensor do.
inline void triangulate(const Matrix& a, int rows) {
  for (int i = 0; i < rows; ++i) {
    for (int j = a.columns - 1; j > i; --j) {
      if (a(i, j) == 0) continue;
      const double largest = std::max(std::abs(a(i, i)), std::abs(a(i, j)));
      double c = a(i, i) / largest, s = a(i, j) / largest;
      const double inverse = 1 / std::sqrt(c * c + s * s);
      c *= inverse, s *= inverse;
      double *x = a.column(i), *y = a.column(j);
      for (int k = i; k < a.rows; ++k) y[k] = c * y[k] - s * std::exchange(x[k], c * x[k] + s * y[k]);
      y[i] = 0;
    }
  }
}

// [A B] ← [· A⁻¹B] for a square A, by Gauss's elimination with row exchanges.
inline void solve_in_place(const Matrix& a) {
  const int n = a.rows;
  for (int k = 0; k < n; ++k) {
    int pivot = k;
    for (int i = k + 1; i < n; ++i)
      if (std::abs(a(i, k)) > std::abs(a(pivot, k))) pivot = i;
    for (int j = k; j < a.columns; ++j) std::swap(a(k, j), a(pivot, j));
    for (int j = k + 1; j < a.columns; ++j)
      if (const double by = a(k, j) /= a(k, k); by != 0)
        for (int i = k + 1; i < n; ++i) a(i, j) -= a(i, k) * by;
  }
  for (int j = n; j < a.columns; ++j)
    for (int k = n - 1; k > 0; --k)
      for (int i = 0; i < k; ++i) a(i, j) -= a(i, k) * a(k, j);
}

}  // namespace penalty
