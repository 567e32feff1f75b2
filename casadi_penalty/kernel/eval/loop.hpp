// One piece of a model, run over all its instances: gather the inputs, compute a Pack of instances at a
// time, and add the outputs straight into the solver's arrays.
#pragma once

#include "eval/operations.hpp"
#include "eval/parallel.hpp"

namespace penalty {

class Loop {
 public:
  // Input k of instance i is source[gather[k * count + i]]; the node outputs[k] is added to
  // target[scatter[k * count + i]].
  Loop(const Graph& graph, const Indices& outputs, int count, Indices gather, Indices scatter)
      : count_(count), gather_(std::move(gather)), scatter_(std::move(scatter)) {
    require(count > 0 && gather_.size() % count == 0 && scatter_.size() == outputs.size() * count,
            "the tables do not fit the piece");
    inputs_ = length(gather_) / count;
    graph.check(inputs_);
    require(all_within(outputs, 0, graph.size()), "an output is not a node");
    allocate_registers(graph, outputs);
    for (auto to = scatter_.begin(); to != scatter_.end(); to += count)
      one_target_.push_back(std::equal(to + 1, to + count, to));
    const int packs = round_up(count) / kLanes;
    const int most = std::clamp<int>(kCacheBytes / sizeof(Pack) / std::max(registers_, 1), 2, kMostPacks);
    const int batches = (packs + most - 1) / most;
    packs_ = (packs + batches - 1) / batches;
  }

  const Indices& gather() const { return gather_; }
  const Indices& scatter() const { return scatter_; }

  bool fits(int sources, int targets) const {
    return all_within(gather_, 0, sources) && all_within(scatter_, 0, targets);
  }
  size_t work() const { return code_.size() * round_up(count_); }

  void use(CompiledPiece function, int scratch) { compiled_ = function, scratch_ = scratch; }

  void run(const double* source, double* target, int threads) {
    const int width = compiled_ ? kLanes : packs_ * kLanes, batches = (count_ + width - 1) / width;
    threads = threads_for(work(), batches, threads);
    if (length(files_) < threads) files_.resize(threads);
    const int outputs = length(output_register_);
    if (threads <= 1) {
      Pack* file = reserve(0);
      for (int first = compiled_ ? run_whole_packs(source, target, file) : 0; first < count_;
           first += width) {
        compute(source, first, file);
        for (int k = 0; k < outputs; ++k)
          add_into(target, k, first, std::min(width, count_ - first), output(file, k));
      }
      return;
    }
    // Instances may share targets, so threads only compute, and one of them adds.
    results_.reserve(scatter_.size());
    for (int t = 0; t < threads; ++t) reserve(t);
    run_shares(threads, [&](int t) {
      Pack* file = reinterpret_cast<Pack*>(files_[t].data());
      for (int batch = batches * t / threads; batch < batches * (t + 1) / threads; ++batch) {
        const int first = batch * width;
        compute(source, first, file);
        for (int k = 0; k < outputs; ++k)
          std::copy_n(output(file, k), std::min(width, count_ - first),
                      results_.data() + size_t(k) * count_ + first);
      }
    });
    for (int k = 0; k < outputs; ++k) add_into(target, k, 0, count_, results_.data() + size_t(k) * count_);
  }

 private:
  // Wide batches spread the cost of decoding an instruction, as long as the registers stay in the cache.
  static constexpr int kCacheBytes = 384 << 10, kMostPacks = 16;

  struct Instruction {
    int operation, to, a, b;  // a constant's value is constants_[a]
  };

  void allocate_registers(const Graph& graph, const Indices& outputs) {
    Indices last_use(graph.size(), -1), where(graph.size()), spare;
    for (int v : outputs) last_use[v] = graph.size();
    for (int v = graph.size() - 1; v >= 0; --v) {
      if (last_use[v] < 0 || graph.is_leaf(v)) continue;
      for (int argument : {graph.a[v], graph.b[v]}) last_use[argument] = std::max(last_use[argument], v);
    }
    registers_ = inputs_;
    for (int v = 0; v < graph.size(); ++v) {
      if (last_use[v] < 0) continue;
      if (graph.operation[v] == kINPUT) {
        where[v] = graph.a[v];
        continue;
      }
      Instruction instruction{graph.operation[v], 0, length(constants_), 0};
      if (graph.is_leaf(v)) {
        constants_.push_back(graph.value[v]);
      } else {
        instruction.a = where[graph.a[v]], instruction.b = where[graph.b[v]];
        for (int argument : {graph.a[v], graph.b[v]})
          if (last_use[argument] == v && where[argument] >= inputs_)
            spare.push_back(where[argument]), last_use[argument] = 0;
      }
      if (spare.empty()) spare.push_back(registers_++);
      instruction.to = where[v] = spare.back();
      spare.pop_back();
      code_.push_back(instruction);
    }
    for (int v : outputs) output_register_.push_back(where[v]);
  }

  Pack* reserve(int thread) {
    const size_t packs =
        compiled_ ? inputs_ + output_register_.size() + scratch_ : size_t(registers_) * packs_;
    files_[thread].reserve(packs * kLanes);
    return reinterpret_cast<Pack*>(files_[thread].data());
  }

  const double* output(const Pack* file, int k) const {
    return reinterpret_cast<const double*>(file +
                                           (compiled_ ? inputs_ + k : size_t(output_register_[k]) * packs_));
  }

  void add_into(double* target, int k, int first, int size, const double* values) const {
    const int* to = &scatter_[size_t(k) * count_ + first];
    int i = 0;
    if (one_target_[k]) {
      Pack sum{};
      for (; i + kLanes <= size; i += kLanes) sum += load(values + i);
      target[*to] += lane_sum(sum);
    }
    for (; i < size; ++i) target[to[i]] += values[i];
  }

  // Compiled code takes one Pack at a time, so here the loops over lanes have a fixed length.
  // Returns how many instances that covers.
  int run_whole_packs(const double* source, double* target, Pack* in) const {
    const int whole = round_down(count_), outputs = length(output_register_);
    Pack* out = in + inputs_;
    for (int first = 0; first < whole; first += kLanes) {
      const int *from = gather_.data() + first, *to = scatter_.data() + first;
      for (int k = 0; k < inputs_; ++k, from += count_)
        in[k] = Pack{source[from[0]], source[from[1]], source[from[2]], source[from[3]]};
      compiled_(in, out, out + outputs, call_operation);
      for (int k = 0; k < outputs; ++k, to += count_) {
        const Pack value = out[k];
        for (int lane = 0; lane < kLanes; ++lane) target[to[lane]] += value[lane];
      }
    }
    return whole;
  }

  void compute(const double* source, int first, Pack* file) const {
    const int packs = compiled_ ? 1 : packs_, width = packs * kLanes, size = std::min(width, count_ - first);
    for (int k = 0; k < inputs_; ++k) {
      double* lanes = reinterpret_cast<double*>(file + size_t(k) * packs);
      const int* from = &gather_[size_t(k) * count_ + first];
      for (int i = 0; i < size; ++i) lanes[i] = source[from[i]];
      std::fill(lanes + size, lanes + width, lanes[0]);
    }
    if (compiled_)
      return compiled_(file, file + inputs_, file + inputs_ + output_register_.size(), call_operation);
    interpret(file, packs, round_up(size) / kLanes);
  }

  void interpret(Pack* file, size_t stride, int packs) const {
    for (const Instruction& instruction : code_) {
      Pack* to = file + instruction.to * stride;
      if (instruction.operation == kCONST) {
        std::fill_n(to, packs, broadcast(constants_[instruction.a]));
        continue;
      }
      const Pack *first = file + instruction.a * stride, *second = file + instruction.b * stride;
      switch (instruction.operation) {
#define X(name, arguments, expression)                         \
  case k##name:                                                \
    for (int k = 0; k < packs; ++k) {                          \
      [[maybe_unused]] const Pack a = first[k], b = second[k]; \
      to[k] = expression;                                      \
    }                                                          \
    break;
        PENALTY_INLINE_OPERATIONS(X)
#undef X
        default:
          for (int k = 0; k < packs; ++k) to[k] = called_[instruction.operation](first[k], second[k]);
      }
    }
  }

  int count_, inputs_ = 0, registers_ = 0, packs_ = 1, scratch_ = 0;
  Indices gather_, scatter_, output_register_;
  // By output: whether all instances add to the same entry, as for the cost.
  List<char> one_target_;
  List<Instruction> code_;
  Vector constants_;
  const PackFunction* called_ = called_operations();
  CompiledPiece compiled_ = nullptr;
  List<Arena> files_;
  Arena results_;
};

}  // namespace penalty
