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
#define ABS(type, a) (type)((bits_##type)(a) & ~(bits_##type)(-(type){0}))
#define BY_BITS(type, m, a, b) \
  (type)((CONVERT(m, bits_##type) & (bits_##type)(a)) | (~CONVERT(m, bits_##type) & (bits_##type)(b)))
/* As in torch, a NaN on either side wins. */
#define EXTREME(type, sign, a, b) BY_BITS(type, CONVERT((a sign b) | (a != a), mask), a, b)
#define SELECT(type, m, a, b) SELECT_##type(m, a, b)
#define MAXIMUM(type, a, b) EXTREME_##type(>, max, a, b)
#define MINIMUM(type, a, b) EXTREME_##type(<, min, a, b)

/* AVX has an instruction for each, which the compiler does not find. Its extremes keep only a second NaN. */
#if defined __AVX__ && VECTOR_BYTES == 32 && WORKING_BYTES == 8
#define SELECT_f64(m, a, b) __builtin_ia32_blendvpd256(b, a, (f64)(m))
#define EXTREME_f64(sign, name, a, b) (f64)((mask)__builtin_ia32_##name##pd256(a, b) | (mask)(a != a))
#else
#define SELECT_f64(m, a, b) BY_BITS(f64, m, a, b)
#define EXTREME_f64(sign, name, a, b) EXTREME(f64, sign, a, b)
#endif
#if defined __AVX__ && VECTOR_BYTES == 32 && WORKING_BYTES == 4
#define SELECT_f32(m, a, b) __builtin_ia32_blendvps256(b, a, (f32)(m))
#define EXTREME_f32(sign, name, a, b) (f32)((mask)__builtin_ia32_##name##ps256(a, b) | (mask)(a != a))
#else
#define SELECT_f32(m, a, b) BY_BITS(f32, m, a, b)
#define EXTREME_f32(sign, name, a, b) EXTREME(f32, sign, a, b)
#endif

#define BY_LANE(type, expression) \
  ({ type lanes = {0}; for (int i = 0; i < LANES; i++) lanes[i] = expression; lanes; })
#define LANE(a) (a)[i]
#define LIBRARY(name) __builtin_##name

/* Where a slot starts. If its vectors straddle two rows, only the first `near_lanes` are there, and the rest `far` on. */
typedef struct { i64 offset, row_step, column_step, near_lanes, far; } View;
typedef void Kernel(char *const *starts, const View *views, i64 count, i64 first_lane, i64 lanes, const double *tables);

/* A function keeps a pointer and a step for each slot, and a mask of the lanes that are `live`. */
#define LOAD(type, slot, entry) ((type *)p##slot)[entry]
#define LOAD_ACROSS(type, slot, entry) \
  SELECT(type, near##slot, LOAD(type, slot, entry), ((type *)(p##slot + far##slot))[entry])
#define STORE(type, slot, entry, value) STORE_##type(LOAD(type, slot, entry), value)
/* AVX-512 stores some lanes without reading the rest, which makes a large kernel a third faster. */
#define LIVE_BITS ((1 << lanes) - (1 << first_lane))
#if defined __AVX512F__ && VECTOR_BYTES == 64 && WORKING_BYTES == 8
#define STORE_f64(place, value) __builtin_ia32_storeupd512_mask((double *)&place, value, LIVE_BITS)
#else
#define STORE_f64(place, value) place = SELECT(f64, live, value, place)
#endif
#if defined __AVX512F__ && VECTOR_BYTES == 64 && WORKING_BYTES == 4
#define STORE_f32(place, value) __builtin_ia32_storeups512_mask((float *)&place, value, LIVE_BITS)
#else
#define STORE_f32(place, value) place = SELECT(f32, live, value, place)
#endif
#define ADD_TO(type, slot, entry, value) STORE(type, slot, entry, LOAD(type, slot, entry) + value)
/* Into the L2 cache: in L1, the next place would push out this one. */
#define PREFETCH(type, slot, entry) __builtin_prefetch((type *)(p##slot + step##slot) + entry, 0, 2)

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
#define LOG2_E 0x1.71547652b82fep0
#define ROUNDER 0x1.8p52 /* adding it rounds to a whole number, which then stands in the low bits */

/* e^x = 2^n e^r with |r| ≤ ln 2 / 2, where 14 terms of Taylor's series reach round-off. This is e^r − 1. */
INLINE f64 reduced_expm1(f64 x, f64 n) {
  f64 r = x - n * LN2_HIGH - n * LN2_LOW, r2 = r * r, r4 = r2 * r2;
  f64 low = (1. / 2 + r * (1. / 6)) + r2 * (1. / 24 + r * (1. / 120));
  f64 middle = (1. / 720 + r * (1. / 5040)) + r2 * (1. / 40320 + r * (1. / 362880));
  f64 high = (1. / 3628800 + r * (1. / 39916800)) + r2 * (1. / 479001600 + r * (1. / 6227020800));
  return r + r2 * (low + r4 * (middle + r4 * high));
}

static inline f64 exp_f64(f64 x) {
  x = WHERE(x > 710.0, ALL(f64, 710.0), WHERE(x < -746.0, ALL(f64, -746.0), x));
  f64 n = x * LOG2_E + ROUNDER - ROUNDER, series = 1.0 + reduced_expm1(x, n);
  /* 2^n in two factors, so that the result may overflow or be subnormal. */
  f64 half = n * 0.5 + (ROUNDER + 1023), rest = n - (half - (ROUNDER + 1023)) + (ROUNDER + 1023);
  return series * (f64)((bits_f64)half << 52) * (f64)((bits_f64)rest << 52);
}

/* tanh |x| = t/(t + 2) for t = e^2|x| − 1. Past 20 it is one. A network has many, and a call would spill them all. */
INLINE f64 tanh_f64(f64 x) {
  f64 size = ABS(f64, x), twice = WHERE(size > 20.0, ALL(f64, 40.0), size + size);
  f64 biased = twice * LOG2_E + (ROUNDER + 1023), power = (f64)((bits_f64)biased << 52);
  f64 t = power * reduced_expm1(twice, biased - (ROUNDER + 1023)) + (power - 1.0);
  return (f64)((bits_f64)(t / (t + 2.0)) | ((bits_f64)x ^ (bits_f64)size));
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

#define tanh_f32(a) CONVERT(tanh_f64(CONVERT(a, f64)), f32)
#define pow_f32(a, b) CONVERT(pow_f64(CONVERT(a, f64), CONVERT(b, f64)), f32)

/* exp and log in float32, with half the terms. */
#define WHERE_f32(condition, a, b) SELECT(f32, CONVERT(condition, mask), a, b)
#define LN2_HIGH_f32 0x1.62e4p-1f
#define LN2_LOW_f32 0x1.7f7d1cp-20f
#define ROUNDER_f32 0x1.8p23f

static inline f32 exp_f32(f32 x) {
  x = WHERE_f32(x > 89.f, ALL(f32, 89.f), WHERE_f32(x < -105.f, ALL(f32, -105.f), x));
  f32 rounded = x * 0x1.715476p0f + ROUNDER_f32, n = rounded - ROUNDER_f32;
  f32 r = x - n * LN2_HIGH_f32 - n * LN2_LOW_f32, r2 = r * r;
  f32 tail = (1.f / 2 + r * (1.f / 6)) + r2 * ((1.f / 24 + r * (1.f / 120)) + r2 * (1.f / 720 + r * (1.f / 5040)));
  f32 half = n * 0.5f + (ROUNDER_f32 + 127), rest = n - (half - (ROUNDER_f32 + 127)) + (ROUNDER_f32 + 127);
  return (1.f + (r + r2 * tail)) * (f32)((bits_f32)half << 23) * (f32)((bits_f32)rest << 23);
}

static inline f32 log_f32(f32 x) {
  bits_f32 is_subnormal = (bits_f32)(x < 0x1p-126f);
  bits_f32 bits = (bits_f32)WHERE_f32(is_subnormal, x * 0x1p25f, x);
  bits_f32 exponent = (bits - 0x3f3504f3) >> 23;
  f32 m = (f32)(bits - (exponent << 23)), n = CONVERT(exponent - (is_subnormal & 25), f32);
  f32 f = m - 1.f, s = f / (m + 1.f), z = s * s;
  f32 tail = z * ((2.f / 3 + z * (2.f / 5)) + z * z * (2.f / 7 + z * (2.f / 9)));
  f32 result = n * LN2_HIGH_f32 + (f - (s * (f - tail) - n * LN2_LOW_f32));
  f32 special = WHERE_f32(x == 0.f, ALL(f32, -__builtin_inff()), WHERE_f32(x < 0.f, ALL(f32, __builtin_nanf("")), x));
  return WHERE_f32((x > 0.f) & (x < __builtin_inff()), result, special);
}
