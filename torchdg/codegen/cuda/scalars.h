/* What generated kernels are written in, on a GPU: a thread takes one place of one sample, and a vector is one number.
 * planning.py mirrors the structures here. */

typedef long long i64;
typedef unsigned u32;
typedef double f64;
typedef float f32;
typedef bool mask;

/* Asking for only one block per multiprocessor leaves the compiler all 255 registers, so that it seldom spills. */
#define KERNEL(...) extern "C" __global__ __launch_bounds__(BLOCK, 1) void EXPORTED(char *arena, u32 threads, __VA_ARGS__)
#define IN_ARENA(type, offset) ((type *)(arena + (offset)))
#define HELPER static __device__ inline
#define THREAD (blockIdx.x * BLOCK + threadIdx.x)

#define INFINITE __longlong_as_double(0x7ff0000000000000LL)
#define NOT_A_NUMBER __longlong_as_double(0x7ff8000000000000LL)
#define CONVERT(a, type) ((type)(a))
#define ALL(type, number) ((type)(number))
#define NOT(a) (!(a))
#define SELECT(type, m, a, b) ((m) ? (a) : (b))
#define ABS(type, a) fabs(a)
/* As in torch, a NaN on either side wins. */
#define MAXIMUM(type, a, b) ((a > b) | (a != a) ? a : b)
#define MINIMUM(type, a, b) ((a < b) | (a != a) ? a : b)
#define BY_LANE(type, expression) (expression)
#define LANE(a) (a)
#define LIBRARY(name) name
#define sqrt_f64 sqrt
#define sqrt_f32 sqrtf
#define exp_f64 exp
#define exp_f32 expf
#define log_f64 log
#define log_f32 logf
#define tanh_f64 tanh
#define tanh_f32 tanhf
#define pow_f64 pow
#define pow_f32 powf

/* An array [entry, x, y, sample] in the arena. Its strides count numbers, and are zero where it broadcasts. */
struct View { i64 start; u32 entry, x, y, sample; };
template <int slots> struct Views { View of[slots]; };

/* Samples vary fastest, so that a warp's accesses coalesce. */
#define MAP(slots) KERNEL(u32 height, u32 samples, i64 tables_start, const Views<slots> views)
#define PLACE \
  if (THREAD >= threads) return; \
  const f64 *tables = IN_ARENA(f64, tables_start); \
  const u32 sample = THREAD % samples, x = THREAD / samples / height, y = THREAD / samples % height
#define SLOT(type, slot) \
  type *const p##slot = IN_ARENA(type, views.of[slot].start) + \
                        (x * views.of[slot].x + y * views.of[slot].y + sample * views.of[slot].sample)
#define AT(slot, index) p##slot[(u32)index * views.of[slot].entry]
/* No kernel reads what it writes. Saying so lets the compiler move loads ahead of stores. */
#define LOAD(type, slot, index) __ldg(&AT(slot, index))
#define STORE(type, slot, index, value) AT(slot, index) = value
/* Neighbouring places add to the same number. */
#define ADD_TO(type, slot, index, value) atomicAdd(&AT(slot, index), value)

