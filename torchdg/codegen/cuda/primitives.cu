/* The launches that are the same for every scheme. An argument of type i64 is an offset in the arena.
 *
 * Sums, maxima and scans see their source as [outer, count, inner]. A thread takes up to SPAN numbers along the middle
 * axis, and further launches combine its result with the others'. So the order of a sum is fixed.
 * They start from what the target holds if it is `kept`, and else from `first`. */

#define PASS i64 source, i64 target, u32 count, u32 inner, u32 kept, f64 first
#define PASSED source, target, count, inner, kept, first

struct Span { u32 start, length; };

HELPER Span span_of_thread(u32 count, u32 inner) {
  const u32 spans = (count + SPAN - 1) / SPAN, outer = THREAD / inner / spans, skipped = THREAD / inner % spans * SPAN;
  return {(outer * count + skipped) * inner + THREAD % inner, count - skipped < SPAN ? count - skipped : SPAN};
}

/* Into [outer, span, inner]. */
template <class T, bool is_sum> HELPER void reduce(char *arena, PASS) {
  const Span span = span_of_thread(count, inner);
  T total = kept ? IN_ARENA(T, target)[THREAD] : (T)first;
  for (u32 index = 0; index < span.length; index++) {
    const T value = IN_ARENA(T, source)[span.start + index * inner];
    total = is_sum ? total + value : MAXIMUM(T, value, total);
  }
  IN_ARENA(T, target)[THREAD] = total;
}

template <class T> HELPER void add(char *arena, PASS) { reduce<T, true>(arena, PASSED); }
template <class T> HELPER void maximum(char *arena, PASS) { reduce<T, false>(arena, PASSED); }

/* The sum of all that is before, or after. `carries` are those of the whole spans, and −1 if there is only one. */
template <class T> HELPER void scan(char *arena, PASS, u32 after, i64 carries) {
  const Span span = span_of_thread(count, inner);
  f64 total = carries < 0 ? 0 : IN_ARENA(T, carries)[THREAD];
  for (u32 index = 0; index < span.length; index++) {
    const u32 place = span.start + (after ? span.length - 1 - index : index) * inner;
    IN_ARENA(T, target)[place] = (kept ? IN_ARENA(T, target)[place] : first) + total;
    total += IN_ARENA(T, source)[place];
  }
}

template <class T> HELPER void fill(char *arena, i64 target, f64 value) { IN_ARENA(T, target)[THREAD] = value; }

/* A graph's arguments are fixed, so the device itself counts the states that are on the tape. */
HELPER void count(char *arena, i64 taken, i64 change) { *IN_ARENA(i64, taken) += change; }

HELPER void copy(char *arena, u32 threads, i64 source, i64 target, i64 taken, u32 from_tape, u32 to_tape) {
  const i64 skipped = *IN_ARENA(i64, taken) * threads;
  IN_ARENA(i64, target)[skipped * to_tape + THREAD] = IN_ARENA(i64, source)[skipped * from_tape + THREAD];
}

