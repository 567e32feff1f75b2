// This is built once and shared by the kernels, so it must use no Pack.
#include "linalg/eigen.hpp"

#include <Eigen/Cholesky>
#include <Eigen/Eigenvalues>
#include <Eigen/OrderingMethods>
#include <Eigen/SparseCore>
#include <map>

namespace penalty {

Indices minimum_degree_order(const Pattern& graph) {
  const int n = graph.columns();
  if (n == 0) return {};
  Eigen::SparseMatrix<float> matrix(n, n);
  matrix.resizeNonZeros(graph.entries() + n);
  int* row = matrix.innerIndexPtr();
  for (int j = 0; j < n; ++j) {
    *row++ = j;  // Eigen takes a node without a diagonal entry for a dense one
    row = std::copy(graph[j].begin(), graph[j].end(), row);
    matrix.outerIndexPtr()[j + 1] = graph.start[j + 1] + j + 1;
  }
  std::fill_n(matrix.valuePtr(), matrix.nonZeros(), 1.0f);
  Eigen::PermutationMatrix<Eigen::Dynamic, Eigen::Dynamic, int> order;
  Eigen::internal::minimum_degree_ordering(matrix, order);
  return Indices(order.indices().data(), order.indices().data() + n);
}

struct EigenvalueClipper::Workspace {
  struct Solvers {
    Eigen::MatrixXd copy;
    Eigen::SelfAdjointEigenSolver<Eigen::MatrixXd> eigen;
  };
  std::map<int, Solvers> by_size;
};

EigenvalueClipper::EigenvalueClipper() : workspace_(new Workspace) {}
EigenvalueClipper::~EigenvalueClipper() = default;

bool EigenvalueClipper::clip(double* matrix, int size) {
  if (size == 1) {
    if (*matrix >= 0) return false;
    *matrix = 0;
    return true;
  }
  Eigen::Map<Eigen::MatrixXd> block(matrix, size, size);
  const double noise = 1e-13 * block.cwiseAbs().maxCoeff();
  if (noise == 0) return false;
  auto& [copy, eigen] = workspace_->by_size[size];

  // A Cholesky factorisation costs a twentieth of the eigenvalues, and often shows there is nothing to do.
  copy = block;
  copy.diagonal().array() += noise;
  if (Eigen::LLT<Eigen::Ref<Eigen::MatrixXd>>(copy).info() == Eigen::Success) return false;

  copy = block;
  eigen.compute(copy);
  for (int k = 0; k < size && eigen.eigenvalues()[k] < 0; ++k) {
    const double lift = -eigen.eigenvalues()[k];
    const double* v = eigen.eigenvectors().col(k).data();
    for (int j = 0; j < size; ++j)
      for (int i = 0; i < size; ++i) matrix[j * size + i] += lift * (v[i] * v[j]);
  }
  return true;
}

}  // namespace penalty
