/* What generated kernels are written in: vectors of LANES numbers, by the extensions that gcc and clang share.
 * The source before this defines VECTOR_BYTES, and WORKING_BYTES as the size of one number of the state. */

typedef long long i64;
#define LANES (VECTOR_BYTES / WORKING_BYTES)
#define HELPER static inline
#define INLINE static inline __attribute__((always_inline))

/* A vector may start at any lane of a buffer, so it is aligned only as its numbers are. */
typedef double f64 __attribute__((vector_size(8 * LANES), aligned(8)));
typedef float f32 __attribute__((vector_size(4 * LANES), aligned(4)));
typedef i64 bits_f64 __attribute__((vector_size(8 * LANES)));
typedef int bits_f32 __attribute__((vector_size(4 * LANES)));
#if WORKING_BYTES == 8
typedef i64 working_bits;
#else
typedef int working_bits;
#endif
typedef working_bits mask __attribute__((vector_size(VECTOR_BYTES), aligned(WORKING_BYTES)));

#define INFINITE __builtin_inf()
#define NOT_A_NUMBER __builtin_nan("")
#define CONVERT __builtin_convertvector
#define NOT(a) (~(a))
#define ALL(type, number) ((number) - (type){0})
#define SELECT(type, m, a, b) \
  (type)((CONVERT(m, bits_##type) & (bits_##type)(a)) | (~CONVERT(m, bits_##type) & (bits_##type)(b)))
#define ABS(type, a) (type)((bits_##type)(a) & ~(bits_##type)(-(type){0}))
/* As in torch, a NaN on either side wins. */
#define MAXIMUM(type, a, b) SELECT(type, CONVERT((a > b) | (a != a), mask), a, b)
#define MINIMUM(type, a, b) SELECT(type, CONVERT((a < b) | (a != a), mask), a, b)
#define BY_LANE(type, expression) \
  ({ type lanes = {0}; for (int i = 0; i < LANES; i++) lanes[i] = expression; lanes; })
#define LANE(a) (a)[i]
#define LIBRARY(name) __builtin_##name

/* A function keeps a pointer and a step for each slot, and a mask of the lanes that are `live`. */
#define LOAD(type, slot, entry) ((type *)p##slot)[entry]
#define STORE(type, slot, entry, value) LOAD(type, slot, entry) = SELECT(type, live, value, LOAD(type, slot, entry))
#define ADD_TO(type, slot, entry, value) STORE(type, slot, entry, LOAD(type, slot, entry) + value)
#define PREFETCH(type, slot, entry) __builtin_prefetch((type *)(p##slot + step##slot) + entry)

/* A mask of the first lanes is a window on these. */
static const working_bits sixteen_ones_then_zeros[32] = {-1, -1, -1, -1, -1, -1, -1, -1, -1, -1, -1, -1, -1, -1, -1, -1};
#define FIRST_LANES(count) (*(const mask *)(sixteen_ones_then_zeros + 16 - (count)))

/* The extensions have no square root. A vector that is wider than the processor's takes it lane by lane. */
#if defined __AVX512F__ || (defined __AVX__ && VECTOR_BYTES <= 32)
#define ROOT_8 "vsqrtpd %1, %0" : "=v"(root) : "v"(a)
#define ROOT_4 "vsqrtps %1, %0" : "=v"(root) : "v"(a)
#elif defined __x86_64__ && VECTOR_BYTES == 16
#define ROOT_8 "sqrtpd %1, %0" : "=x"(root) : "x"(a)
#define ROOT_4 "sqrtps %1, %0" : "=x"(root) : "x"(a)
#elif defined __aarch64__ && VECTOR_BYTES == 16
#define ROOT_8 "fsqrt %0.2d, %1.2d" : "=w"(root) : "w"(a)
#define ROOT_4 "fsqrt %0.4s, %1.4s" : "=w"(root) : "w"(a)
#endif

INLINE f64 sqrt_f64(f64 a) {
#if defined ROOT_8 && WORKING_BYTES == 8
  f64 root;
  __asm__(ROOT_8);
  return root;
#else
  return BY_LANE(f64, __builtin_sqrt(a[i]));
#endif
}

INLINE f32 sqrt_f32(f32 a) {
#if defined ROOT_4 && WORKING_BYTES == 4
  f32 root;
  __asm__(ROOT_4);
  return root;
#else
  return BY_LANE(f32, __builtin_sqrtf(a[i]));
#endif
}

#define WHERE(condition, a, b) SELECT(f64, CONVERT(condition, mask), a, b)
#define LN2_HIGH 0x1.62e42fee00000p-1 /* its product with any exponent is exact */
#define LN2_LOW 0x1.a39ef35793c76p-33
#define ROUNDER 0x1.8p52 /* adding it rounds to a whole number, which then stands in the low bits */

/* e^x = 2^n e^r with |r| ≤ ln 2 / 2, where 14 terms of Taylor's series reach round-off. */
static inline f64 exp_f64(f64 x) {
  x = WHERE(x > 710.0, ALL(f64, 710.0), WHERE(x < -746.0, ALL(f64, -746.0), x));
  f64 rounded = x * 0x1.71547652b82fep0 + ROUNDER, n = rounded - ROUNDER;
  f64 r = x - n * LN2_HIGH - n * LN2_LOW, r2 = r * r, r4 = r2 * r2;
  f64 low = (1. / 2 + r * (1. / 6)) + r2 * (1. / 24 + r * (1. / 120));
  f64 middle = (1. / 720 + r * (1. / 5040)) + r2 * (1. / 40320 + r * (1. / 362880));
  f64 high = (1. / 3628800 + r * (1. / 39916800)) + r2 * (1. / 479001600 + r * (1. / 6227020800));
  f64 series = 1.0 + (r + r2 * (low + r4 * (middle + r4 * high)));
  /* 2^n in two factors, so that the result may overflow or be subnormal. */
  f64 half = n * 0.5 + (ROUNDER + 1023), rest = n - (half - (ROUNDER + 1023)) + (ROUNDER + 1023);
  return series * (f64)((bits_f64)half << 52) * (f64)((bits_f64)rest << 52);
}

/* x = 2^n m with m between √½ and √2, and ln m = 2 atanh s for s = (m − 1)/(m + 1). */
static inline f64 log_f64(f64 x) {
  bits_f64 is_subnormal = (bits_f64)(x < 0x1p-1022);
  bits_f64 bits = (bits_f64)WHERE(is_subnormal, x * 0x1p54, x);
  bits_f64 exponent = (bits - 0x3fe6a09e667f3bcd) >> 52;
  f64 m = (f64)(bits - (exponent << 52));
  f64 n = (f64)(exponent - (is_subnormal & 54) + (bits_f64)ALL(f64, ROUNDER)) - ROUNDER;
  f64 f = m - 1.0, s = f / (m + 1.0), z = s * s, z2 = z * z, z4 = z2 * z2;
  f64 low = (2. / 3 + z * (2. / 5)) + z2 * (2. / 7 + z * (2. / 9));
  f64 middle = (2. / 11 + z * (2. / 13)) + z2 * (2. / 15 + z * (2. / 17));
  f64 tail = z * (low + z4 * (middle + z4 * (2. / 19 + z * (2. / 21))));
  f64 result = n * LN2_HIGH + (f - (s * (f - tail) - n * LN2_LOW));
  f64 special = WHERE(x == 0.0, ALL(f64, -__builtin_inf()), WHERE(x < 0.0, ALL(f64, __builtin_nan("")), x));
  return WHERE((x > 0.0) & (x < __builtin_inf()), result, special);
}

static inline f64 pow_f64(f64 x, f64 y) {
  f64 result = exp_f64(y * log_f64(x));
  bits_f64 is_special = (bits_f64)(result != result); /* a negative base, 0^0, 1^∞ */
  i64 any = 0;
  for (int i = 0; i < LANES; i++) any |= is_special[i];
  return any ? WHERE(is_special, BY_LANE(f64, __builtin_pow(x[i], y[i])), result) : result;
}

#define exp_f32(a) CONVERT(exp_f64(CONVERT(a, f64)), f32)
#define log_f32(a) CONVERT(log_f64(CONVERT(a, f64)), f32)
#define pow_f32(a, b) CONVERT(pow_f64(CONVERT(a, f64), CONVERT(b, f64)), f32)
