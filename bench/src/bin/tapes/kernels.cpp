// kernels WORKLOAD SIZE SEED: 3PO's Eigen workloads, and a fixed pseudo-random page order.
// The seed changes the data and never the order of accesses. Prints a digest of the result.
#include <Eigen/Dense>
#include <Eigen/Sparse>
#include <cstdint>
#include <cstdio>
#include <cstdlib>
#include <string>
#include <vector>

namespace {

class Random {
  public:
    explicit Random(uint64_t seed) : state_(seed) {}
    uint32_t next() { return (state_ = state_ * 6364136223846793005u + 1442695040888963407u) >> 32; }
    double real() { return next() / 4294967296.0; }

  private:
    uint64_t state_;
};

Eigen::MatrixXd dense(long rows, long columns, Random &data) {
    Eigen::MatrixXd matrix(rows, columns);
    for (double &value : matrix.reshaped()) value = data.real();
    return matrix;
}

// Nine entries in ten are zero, and which ones does not depend on the data.
Eigen::SparseMatrix<double> sparse(long n, Random &places, Random &data) {
    Eigen::SparseMatrix<double> matrix(n, n);
    matrix.reserve(n * n / 9);
    for (long column = 0; column < n; column++) {
        matrix.startVec(column);
        for (long row = 0; row < n; row++) {
            if (places.next() % 10 == 0) matrix.insertBack(row, column) = data.real();
        }
    }
    matrix.finalize();
    return matrix;
}

double dot_product(long n, Random &data) {
    const Eigen::MatrixXd a = dense(n, 1, data), b = dense(n, 1, data);
    return a.col(0).dot(b.col(0));
}

double matrix_vector(long n, Random &data) {
    const Eigen::MatrixXd a = dense(n, n, data), x = dense(n, 1, data);
    return Eigen::VectorXd(a * x.col(0)).sum();
}

double matrix_multiply(long n, Random &data, int threads) {
    Eigen::setNbThreads(threads);
    const Eigen::MatrixXd a = dense(n, n, data), b = dense(n, n, data), product = a * b;
    return product.sum();
}

double sparse_multiply(long n, Random &data) {
    Random places(1);
    const Eigen::SparseMatrix<double> a = sparse(n, places, data), b = sparse(n, places, data);
    return Eigen::SparseMatrix<double>(a * b).sum();
}

// Three touches for each page, of which one in four is a write.
double random_order(long pages, Random &data) {
    Eigen::MatrixXd words = dense(pages * 512, 1, data);
    Random places(1);
    double sum = 0;
    for (long touch = 0; touch < 3 * pages; touch++) {
        double &word = words(places.next() % words.size());
        sum += word;
        if (touch % 4 == 0) word = 1 / sum;
    }
    return sum;
}

} // namespace

int main(int argc, char **argv) {
    const std::string name = argc == 4 ? argv[1] : "";
    const long n = argc == 4 ? std::atol(argv[2]) : 0;
    Random data(argc == 4 ? std::atol(argv[3]) : 0);
    double digest;
    if (name == "dot_prod") digest = dot_product(n, data);
    else if (name == "mvmul") digest = matrix_vector(n, data);
    else if (name == "matmul") digest = matrix_multiply(n, data, 1);
    else if (name == "matmul_2") digest = matrix_multiply(n, data, 2);
    else if (name == "sparse_mul") digest = sparse_multiply(n, data);
    else if (name == "random") digest = random_order(n, data);
    else return std::fputs("usage: kernels WORKLOAD SIZE SEED\n", stderr), 2;
    std::printf("%a\n", digest);
}
