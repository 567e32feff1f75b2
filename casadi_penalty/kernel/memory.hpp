// Where the kernel's arrays live: on the heap, or in one buffer that an exported controller is given.
#pragma once

#include <algorithm>
#include <csetjmp>
#include <cstddef>
#include <cstdint>
#include <memory>
#include <new>
#include <stdexcept>
#include <utility>
#include <vector>

#include "platform.hpp"

namespace penalty {

// First fit from a list of free blocks in order of address. While a Pool exists, every List that its thread
// makes or grows lies in it. Such a List may outlive the Pool, but must then be neither grown nor destroyed.
class Pool {
 public:
  static inline PENALTY_THREAD_LOCAL Pool* current = nullptr;
  // An export has no exceptions, so a failure jumps here.
  std::jmp_buf failure;
  bool ran_out = false;
  // Returns a read-only copy of these bytes, if the export has one; see freeze().
  const void* (*find_copy)(const void* context, const void* bytes, size_t size) = nullptr;
  const void* context = nullptr;
  const void* lent = nullptr;  // what the next take() returns

  Pool(void* buffer, size_t size) {
    const size_t skip = -reinterpret_cast<uintptr_t>(buffer) % kGrain;
    first_ = static_cast<char*>(buffer) + skip, end_ = static_cast<char*>(buffer) + size;
    if (size >= skip + kGrain) free_ = new (first_) Block{(size - skip) / kGrain * kGrain, nullptr};
    current = this;
  }
  Pool(const Pool&) = delete;
  ~Pool() { current = nullptr; }

  // The smallest buffer, at any address, that would have served so far.
  size_t peak() const { return peak_ + kGrain; }

  // Returns null if there is no room.
  void* take(size_t size) {
    if (lent) return const_cast<void*>(std::exchange(lent, nullptr));
    size = rounded(size);
    for (Block** link = &free_; *link; link = &(*link)->next) {
      if ((*link)->size < size) continue;
      const Block found = **link;
      char* address = reinterpret_cast<char*>(*link);
      *link = found.size > size ? new (address + size) Block{found.size - size, found.next} : found.next;
      peak_ = std::max<size_t>(peak_, address + size - first_);
      return address;
    }
    return ran_out = true, nullptr;
  }

  void give_back(void* address, size_t size) {
    if (address < first_ || address >= end_) return;
    Block *before = nullptr, **link = &free_;
    while (*link && *link < address) before = *link, link = &before->next;
    *link = new (address) Block{rounded(size), *link};
    for (Block* block : {*link, before})
      if (block && reinterpret_cast<char*>(block) + block->size == reinterpret_cast<char*>(block->next))
        *block = {block->size + block->next->size, block->next->next};
  }

 private:
  struct Block {
    size_t size;
    Block* next;
  };
  static constexpr size_t kGrain = 16;
  static size_t rounded(size_t size) { return (std::max<size_t>(size, 1) + kGrain - 1) / kGrain * kGrain; }

  char *first_, *end_;
  Block* free_ = nullptr;
  size_t peak_ = 0;
};

[[noreturn]] inline void fail([[maybe_unused]] const char* message) {
#ifdef PENALTY_EXPORTED
  if (Pool::current) std::longjmp(Pool::current->failure, 1);
  __builtin_trap();
#else
  throw std::invalid_argument(message);
#endif
}

// Makes an element of a List out of what already lies in its place.
struct AsItIs {};

template <class T>
struct Allocator {
  using value_type = T;

  Allocator() = default;
  template <class Other>
  Allocator(const Allocator<Other>&) {}
  bool operator==(const Allocator&) const { return true; }
  bool operator!=(const Allocator&) const { return false; }

  T* allocate(size_t count) {
    static_assert(alignof(T) <= 16, "use an Arena");
#ifndef PENALTY_EXPORTED
    if (!Pool::current) return std::allocator<T>().allocate(count);
#endif
    void* address = Pool::current ? Pool::current->take(count * sizeof(T)) : nullptr;
    if (!address) fail("the buffer is too small");
    return static_cast<T*>(address);
  }

  void construct(T*, AsItIs) {}

  void deallocate(T* address, size_t count) {
    if (Pool::current) return Pool::current->give_back(address, count * sizeof(T));
#ifndef PENALTY_EXPORTED
    std::allocator<T>().deallocate(address, count);
#endif
  }
};

// The kernel's one container.
template <class T>
using List = std::vector<T, Allocator<T>>;

// One object that cannot be moved, in the same memory.
template <class T>
struct Unbox {
  void operator()(T* object) const { object->~T(), Allocator<T>().deallocate(object, 1); }
};
template <class T>
using Boxed = std::unique_ptr<T, Unbox<T>>;

template <class T, class... Arguments>
Boxed<T> make_boxed(const Arguments&... arguments) {
  const auto release = [](T* place) { Allocator<T>().deallocate(place, 1); };
  std::unique_ptr<T, decltype(release)> place(Allocator<T>().allocate(1), release);
  new (place.get()) T(arguments...);
  return Boxed<T>(place.release());
}

// Promise that lists of integers will not change again. An export has copies of them among its constants,
// which on a microcontroller lie in flash, so each gives its memory back and points to its copy.
template <class T, class... Others>
void freeze(List<T>& list, Others&... others) {
  static_assert(alignof(T) <= 4 && std::has_unique_object_representations_v<T>,
                "the same on every processor");
  Pool* pool = Pool::current;
  const size_t size = list.size();
  if (pool && pool->find_copy && size &&
      (pool->lent = pool->find_copy(pool->context, list.data(), size * sizeof(T)))) {
    List<T> copy;
    copy.reserve(size);
    while (copy.size() < size) copy.emplace_back(AsItIs{});
    list.swap(copy);
  }
  if constexpr (sizeof...(others) > 0) freeze(others...);
}

}  // namespace penalty
