// What CUDA C needs in order to be C++ on the host.

#include <math.h>
#include <utility>

#define __global__
#define __device__
#define __launch_bounds__(...)
#define __ldg(address) (*(address))
#define __longlong_as_double(bits) __builtin_bit_cast(double, bits)

static thread_local struct { unsigned x; } blockIdx, threadIdx;

template <class T> static T atomicAdd(T *address, T value) {
  T old, sum;
  __atomic_load(address, &old, __ATOMIC_RELAXED);
  do sum = old + value;
  while (!__atomic_compare_exchange(address, &old, &sum, true, __ATOMIC_RELAXED, __ATOMIC_RELAXED));
  return old;
}

// Like a cubin, an entry tells the driver the size of each argument. driver.cpp has the same structure.
struct Entry {
  void (*run)(void **arguments, unsigned block, unsigned thread);
  unsigned sizes[16];
};

template <auto kernel, class... T, size_t... i> static constexpr Entry entry(void (*)(T...), std::index_sequence<i...>) {
  auto run = [](void **arguments, unsigned block, unsigned thread) {
    blockIdx.x = block, threadIdx.x = thread;
    kernel(*(T *)arguments[i]...);
  };
  return {run, {sizeof(T)...}};
}

template <class... T> static constexpr auto indices(void (*)(T...)) { return std::index_sequence_for<T...>(); }

#define ENTRY(kernel) extern "C" const Entry kernel##_entry = entry<kernel>(kernel, indices(kernel));
