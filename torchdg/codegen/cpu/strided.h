/* After vectors.h, for kernels that work on torch's own tensors: entries are a row step apart, and all lanes live. */

#undef LOAD
#undef STORE
#define ENTRY(slot, entry) (p##slot + (entry) * views[slot].row_step)
#define LOAD(type, slot, entry) *(type *)ENTRY(slot, entry)
#define STORE(type, slot, entry, value) LOAD(type, slot, entry) = value
/* Each entry is a stream, and there are too many for the processor to follow. */
#undef PREFETCH
#define PREFETCH(type, slot, entry) __builtin_prefetch(ENTRY(slot, entry) + 512, 0, 2)
