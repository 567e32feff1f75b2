// A bare Cortex-M7 under QEMU. It defines no _sbrk, so a program that needs a heap does not link.
#include <cstdint>
#include <cstring>
#include <initializer_list>

int run();
extern "C" char data_source[], data_start[], data_end[], bss_end[], stack_top[];
extern "C" void (*init_start[])(), (*init_end[])();

static void ask_host(int operation, const void* argument) {
  register int r0 asm("r0") = operation;
  register const void* r1 asm("r1") = argument;
  asm volatile("bkpt 0xab" : "+r"(r0) : "r"(r1) : "memory");
}

static void stop(bool succeeded) { ask_host(0x18, reinterpret_cast<void*>(succeeded ? 0x20026 : 0x20023)); }
static void fault() { stop(false); }

// In hexadecimal, byte by byte, since printf takes a heap.
void report(double value) {
  char text[2 * sizeof value + 2] = {}, *next = text;
  unsigned char bytes[sizeof value];
  std::memcpy(bytes, &value, sizeof value);
  for (int byte : bytes)
    for (int digit : {byte / 16, byte % 16}) *next++ = "0123456789abcdef"[digit];
  *next = '\n';
  ask_host(4, text);
}

static void set(uint32_t address, uint32_t value) { *reinterpret_cast<volatile uint32_t*>(address) = value; }

__attribute__((noinline)) static void start() {
  std::memcpy(data_start, data_source, data_end - data_start);
  std::memset(data_end, 0, bss_end - data_end);
  for (auto* initialise = init_start; initialise < init_end; ++initialise) (*initialise)();
  constexpr char kUnused = 0x5a;
  std::memset(bss_end, kUnused, stack_top - bss_end - 256);
  const int failure = run();
  const char* deepest = bss_end;
  while (*deepest == kUnused) ++deepest;
  report(stack_top - deepest);
  stop(!failure);
}

extern "C" void reset() {
  set(0xe000ed88, 0xf << 20);  // turn the floating-point unit on
  set(0xe000ed9c, 0x10), set(0xe000eda0, 0x06020027), set(0xe000ed94, 5);  // a write to the flash faults
  asm volatile("dsb; isb");
  start();
}

__attribute__((section(".vectors"), used)) static void (*const vectors[])() = {
    reinterpret_cast<void (*)()>(stack_top), reset, fault, fault, fault, fault, fault};
