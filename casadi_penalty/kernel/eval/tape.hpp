// Some results of a Recording, computed for all the instances of its piece.
#pragma once

#include "eval/parallel.hpp"
#include "eval/recording.hpp"

namespace penalty {

class Tape {
 public:
  // The tables are as for a Loop, with `chosen` results for its outputs.
  Tape(const Recording& recording, const Indices& chosen, int count, Indices gather, Indices scatter)
      : count_(count), spread_(recording.spread), gather_(std::move(gather)), scatter_(std::move(scatter)) {
    require(count > 0 && gather_.size() % count == 0 && scatter_.size() == chosen.size() * count &&
                all_within(chosen, 0, length(recording.results)),
            "the tables do not fit the piece");
    Indices row_of;
    List<char> needed(recording.numbers.size());
    for (int k : chosen) {
      const auto [place, direction] = recording.results[k];
      row_of.push_back(direction < 0 ? -1 : place);
      if (direction < 0) needed[place] = true;
    }
    schedule_rows(recording, chosen, Pattern::members(recording.rows.size(), row_of), needed);
    const Indices slot = schedule_numbers(recording.numbers, needed);
    for (Product& product : products_) product.weight = slot[product.weight] * kLanes;
    for (int k = 0; k < length(chosen); ++k)
      if (row_of[k] < 0) plain_.push_back({k, slot[recording.results[chosen[k]].place] * kLanes});
    by_batch();
  }

  bool fits(int sources, int targets) const {
    return all_within(gather_, 0, sources) && all_within(scatter_, 0, targets);
  }

  // Instances may share targets, so threads only compute, and one of them adds.
  void run(const double* source, double* target, int threads) {
    const int batches = (count_ + width() - 1) / width();
    const size_t work = code_.size() + sums_.size() + kWidth * products_.size();
    threads = threads_for(work * kLanes * batches, batches, threads);
    while (length(files_) < threads) add_file();
    const size_t stride = scatter_.size() / count_ * width();
    results_.reserve(stride * (threads > 1 ? batches : 1));
    run_shares(threads, [&](int t) {
      for (int batch = batches * t / threads; batch < batches * (t + 1) / threads; ++batch) {
        compute(source, batch * width(), files_[t].data(), results_.data() + (threads > 1) * batch * stride);
        if (threads == 1) add_into(target, batch * width(), results_.data());
      }
    });
    for (int batch = 0; threads > 1 && batch < batches; ++batch)
      add_into(target, batch * width(), results_.data() + batch * stride);
  }

 private:
  static constexpr int kWidth = Recording::kWidth, kRow = kWidth * kLanes;

  // A sum's products are sums_[a] to sums_[b].
  struct Instruction {
    int operation, to, a, b;
  };
  // Each row's products and outputs end where the next one's start.
  struct Row {
    int to, last_product, last_output;
  };
  struct Output {
    int number, place;
  };

  // Keeps the rows that are needed, and gives each the place of one that no longer is.
  void schedule_rows(const Recording& recording, const Indices& chosen, const Pattern& outputs,
                     List<char>& needed) {
    const Sums& rows = recording.rows;
    const int units = recording.directions();
    Indices last_use(rows.size(), -1), place(rows.size()), spare;
    for (int k = rows.size() - 1; k >= 0; --k) {
      if (last_use[k] < 0 && outputs[k].size()) last_use[k] = k;
      if (last_use[k] < 0) continue;
      for (const Product& product : rows[k])
        needed[product.weight] = true, last_use[product.term] = std::max(last_use[product.term], k);
    }
    const auto release = [&](int row, int now) {
      if (row >= units && last_use[row] == now) spare.push_back(place[row]), last_use[row] = -1;
    };
    for (int k = 0; k < units; ++k) place[k] = row_places_++ * kRow;
    for (int k = 0; k < rows.size(); ++k) {
      if (last_use[k] < 0) continue;
      for (const Product& product : rows[k])
        products_.push_back({product.weight, place[product.term]}), release(product.term, k);
      if (spare.empty()) spare.push_back(row_places_++ * kRow);
      const int to = spare.back();
      if (k >= units) place[k] = to, spare.pop_back();
      for (int number : outputs[k]) {
        const int direction = recording.results[chosen[number]].direction;
        outputs_.push_back({number, place[k] + direction * (spread_ ? 1 : kLanes)});
      }
      rows_.push_back({to, length(products_), length(outputs_)});
      release(k, k);
    }
  }

  // Returns the slot of each node that is needed.
  Indices schedule_numbers(const Expressions& numbers, List<char>& needed) {
    for (int v = numbers.size() - 1; v >= 0; --v)
      if (needed[v]) numbers.for_arguments(v, [&](int argument) { needed[argument] = true; });
    Indices slot(numbers.size());
    for (int v = 0; v < numbers.size(); ++v) {
      if (!needed[v]) continue;
      const int op = numbers.operation[v], a = numbers.a[v], to = slot[v] = length(constants_);
      constants_.push_back(numbers.value[v]);
      if (op == kINPUT) {
        require(a < length(gather_) / count_, "an input's number is out of range");
        inputs_.push_back({a, to});
      } else if (op == Expressions::kSUM) {
        const int first = length(sums_);
        for (const Product& product : numbers.sums[a])
          sums_.push_back({slot[product.weight], slot[product.term]});
        code_.push_back({op, to, first, length(sums_)});
      } else if (op != kCONST) {
        code_.push_back({op, to, slot[a], slot[numbers.b[v]]});
      }
    }
    return slot;
  }

  // A file holds the rows, and then the numbers.
  void add_file() {
    Arena& file = files_.emplace_back();
    file.reserve(size_t(row_places_) * kRow + constants_.size() * kLanes);
    for (int k = 0; k < kRow; ++k) file.data()[(spread_ ? k : k / kLanes) * kRow + k] = 1;
    double* numbers = file.data() + size_t(row_places_) * kRow;
    for (size_t k = 0; k < constants_.size(); ++k) store(numbers + k * kLanes, broadcast(constants_[k]));
  }

  int width() const { return spread_ ? 1 : kLanes; }

  // Orders the targets as the results are: by batch, by output, and by instance.
  void by_batch() {
    Indices ordered;
    for (int first = 0; first < count_; first += width())
      for (auto own = scatter_.begin(); own != scatter_.end(); own += count_)
        ordered.insert(ordered.end(), own + first, own + std::min(first + width(), count_));
    scatter_ = std::move(ordered);
  }

  void add_into(double* target, int first, const double* results) const {
    const size_t outputs = scatter_.size() / count_;
    const int size = std::min(width(), count_ - first);
    const int* to = scatter_.data() + first * outputs;
    if (size == width()) {
      for (size_t k = 0; k < outputs * size; ++k) target[to[k]] += results[k];
      return;
    }
    for (size_t k = 0; k < outputs; ++k)
      for (int i = 0; i < size; ++i) target[*to++] += results[k * kLanes + i];
  }

  void compute(const double* source, int first, double* rows, double* results) const {
    const int size = std::min(width(), count_ - first);
    double* numbers = rows + size_t(row_places_) * kRow;
    for (const Output& input : inputs_) {
      const int* from = &gather_[size_t(input.number) * count_ + first];
      for (int i = 0; i < kLanes; ++i) numbers[input.place * kLanes + i] = source[from[i < size ? i : 0]];
    }
    interpret(reinterpret_cast<Pack*>(numbers));
    const auto keep = [&](const Output& output, const double* file) {
      if (spread_)
        results[output.number] = file[output.place];
      else
        store(results + size_t(output.number) * kLanes, load(file + output.place));
    };
    for (const Output& output : plain_) keep(output, numbers);
    const Product* product = products_.data();
    const Output* output = outputs_.data();
    for (const Row& row : rows_) {
      Pack sum[kWidth] = {};
      for (const Product* last = products_.data() + row.last_product; product < last; ++product) {
        const Pack weight = load(numbers + product->weight);
        for (int w = 0; w < kWidth; ++w) sum[w] += weight * load(rows + product->term + w * kLanes);
      }
      for (int w = 0; w < kWidth; ++w) store(rows + row.to + w * kLanes, sum[w]);
      for (const Output* last = outputs_.data() + row.last_output; output < last; ++output)
        keep(*output, rows);
    }
  }

  void interpret(Pack* file) const {
    for (const Instruction& instruction : code_) {
      Pack& to = file[instruction.to];
      switch (instruction.operation) {
#define X(name, arguments, expression)                                            \
  case k##name: {                                                                 \
    [[maybe_unused]] const Pack a = file[instruction.a], b = file[instruction.b]; \
    to = expression;                                                              \
    break;                                                                        \
  }
        PENALTY_INLINE_OPERATIONS(X)
#undef X
        case Expressions::kSUM: {
          Pack even{}, odd{};
          const Product *product = &sums_[instruction.a], *last = sums_.data() + instruction.b;
          for (; product + 1 < last; product += 2) {
            even += file[product[0].weight] * file[product[0].term];
            odd += file[product[1].weight] * file[product[1].term];
          }
          if (product < last) even += file[product->weight] * file[product->term];
          to = even + odd;
          break;
        }
        default:
          to = called_[instruction.operation](file[instruction.a], file[instruction.b]);
      }
    }
  }

  int count_, row_places_ = 0;
  bool spread_;
  Indices gather_, scatter_;
  // By slot; zero for those that are computed.
  Vector constants_;
  List<Instruction> code_;
  List<Product> sums_, products_;
  List<Row> rows_;
  List<Output> inputs_, plain_, outputs_;
  const PackFunction* called_ = called_operations();
  List<Arena> files_;
  Arena results_;
};

}  // namespace penalty
