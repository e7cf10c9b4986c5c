/* Runs one generated kernel at every place of some tensors [entry, *place, sample], where they lie.
 *
 * The lanes are samples, of which there are at least LANES. A view's column step leads to the next vector of samples,
 * and its row step to the next entry. It follows vectors.h and strided.h. calls.py mirrors the structures here. */

enum { PLACE_AXES = 3, VECTORS_IN_A_RUN = 32, RUNS_IN_TURN = 32 };

typedef struct { char *data; i64 steps[PLACE_AXES]; } Places;

typedef struct {
  Kernel *kernel;
  const View *views;
  const Places *tensors;
  i64 slots, sizes[PLACE_AXES], samples, next_run;
} MapJob;

static inline void run(const MapJob *job, i64 place, i64 sample, i64 vectors) {
  i64 k = place % job->sizes[2], j = place / job->sizes[2] % job->sizes[1], i = place / job->sizes[2] / job->sizes[1];
  char *starts[job->slots];
  for (i64 slot = 0; slot < job->slots; slot++) {
    const Places *tensor = job->tensors + slot;
    starts[slot] = tensor->data + i * tensor->steps[0] + j * tensor->steps[1] + k * tensor->steps[2];
    starts[slot] += sample * (job->views[slot].column_step / LANES);
  }
  job->kernel(starts, job->views, vectors, 0, LANES, 0);
}

/* One thread's work. Samples that fill no vector are taken with those before them, which get the same values again. */
void EXPORTED(MapJob *job) {
  i64 vectors = job->samples / LANES, runs = (vectors + VECTORS_IN_A_RUN - 1) / VECTORS_IN_A_RUN;
  i64 total = job->sizes[0] * job->sizes[1] * job->sizes[2] * runs;
  for (i64 first; (first = __atomic_fetch_add(&job->next_run, RUNS_IN_TURN, __ATOMIC_RELAXED)) < total;)
    for (i64 index = first; index < first + RUNS_IN_TURN && index < total; index++) {
      i64 place = index / runs, start = index % runs * VECTORS_IN_A_RUN, left = vectors - start;
      run(job, place, start * LANES, left < VECTORS_IN_A_RUN ? left : VECTORS_IN_A_RUN);
      if (left <= VECTORS_IN_A_RUN && job->samples % LANES) run(job, place, job->samples - LANES, 1);
    }
}
