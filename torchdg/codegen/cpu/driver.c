/* Runs a loop of generated kernels, forwards or backwards, on one block of samples after another.
 *
 * A block lives in one arena, whose buffers are [row, y, entry, lane]. The lanes are samples, and a row is one x.
 * Or, for few samples on a large mesh, they are strips of one sample's mesh: then x = lane * strip + row.
 * calls.py mirrors the structures here, and plans the calls. */

typedef long long i64;
int usleep(unsigned);

typedef struct { i64 offset, row_step, column_step; } View;
typedef void Kernel(char *const *starts, const i64 *steps, i64 count, i64 lanes, const double *tables);
typedef struct { i64 offset, entries, width, height, rows, item; } Buffer;
typedef struct { char *data; i64 entry_step, x_step, y_step, sample_step; } Tensor;

enum { KERNEL, FILL, COPY, ADD, MAXIMUM, SUM_BEFORE, SUM_AFTER, SPREAD, READ, WRITE };

typedef struct {
  i64 op, is_shared; /* among the threads of a team; else the first does it all */
  Kernel *kernel;
  const View *views;
  i64 slots, rows, columns, lanes;
  Buffer source, target;
  double value;
  i64 tensor;
} Call;

typedef struct { const Call *calls; i64 count; } Calls;

typedef struct {
  Calls enter, body, body_back, leave;
  i64 lanes, strip, team;
  i64 running, state, state_bytes, tape; /* places in the arena; no tape, unless it is to go backwards */
  const Tensor *tensors;
  const double *tables;
  i64 samples, iterations;
  i64 next_sample, arrivals, is_cancelled;
} Job;

typedef struct { Job *job; char *arena; i64 rank, sample, meetings; } Worker;

#define PEEK(field) __atomic_load_n(&(field), __ATOMIC_ACQUIRE)
#define TAKE(field, count) __atomic_fetch_add(&(field), count, __ATOMIC_ACQ_REL)

/* Waits for the team. It soon sleeps: on a busy machine, spinning would keep the others from the core. */
static void meet(Worker *worker) {
  Job *job = worker->job;
  if (job->team == 1) return;
  i64 everyone = ++worker->meetings * job->team;
  TAKE(job->arrivals, 1);
  for (int spins = 0; PEEK(job->arrivals) < everyone && !PEEK(job->is_cancelled); spins += spins < 50000)
    if (spins == 50000) usleep(20);
}

static inline char *at(const Worker *worker, const Buffer *buffer, i64 row, i64 y, i64 entry) {
  i64 vector = (row * buffer->height + y) * buffer->entries + entry;
  return worker->arena + buffer->offset + vector * worker->job->lanes * buffer->item;
}

static inline double get(const char *numbers, i64 item, i64 index) {
  return item == 8 ? ((const double *)numbers)[index] : ((const float *)numbers)[index];
}

static inline void put(char *numbers, i64 item, i64 index, double value) {
  if (item == 8) ((double *)numbers)[index] = value;
  else ((float *)numbers)[index] = (float)value;
}

static i64 lanes_in_row(const Job *job, const Buffer *buffer, i64 row) {
  return job->strip ? (buffer->width - row + job->strip - 1) / job->strip : job->lanes;
}

/* Between torch's tensor and the arena. On the way in, spare lanes repeat the last real one. */
static void transfer(const Worker *worker, const Call *call, i64 first_row, i64 stop_row) {
  const Job *job = worker->job;
  const Tensor *tensor = &job->tensors[call->tensor];
  const Buffer *buffer = &call->target;
  i64 item = buffer->item, lanes = job->lanes;
  i64 step = (job->strip ? job->strip * tensor->x_step : tensor->sample_step) / item;
  for (i64 row = first_row; row < stop_row; row++) {
    i64 real = job->strip ? lanes_in_row(job, buffer, row) : job->samples - worker->sample;
    real = real < lanes ? real : lanes;
    char *start = tensor->data + worker->sample * tensor->sample_step + row * tensor->x_step;
    for (i64 entry = 0; entry < buffer->entries; entry++)
      for (i64 y = 0; y < buffer->height; y++) {
        char *outside = start + entry * tensor->entry_step + y * tensor->y_step;
        char *inside = at(worker, buffer, row, y, entry);
        /* The processor cannot foresee these scattered reads. */
        __builtin_prefetch(outside + tensor->entry_step, 0, 2);
        __builtin_prefetch(outside + tensor->entry_step + 63, 0, 2);
        if (call->op == WRITE)
          for (i64 lane = 0; lane < real; lane++) put(outside, item, lane * step, get(inside, item, lane));
        else if (step == 1 && real == lanes)
          for (i64 byte = 0; byte < lanes * item; byte += 16) __builtin_memcpy(inside + byte, outside + byte, 16);
        else
          for (i64 lane = 0; lane < lanes; lane++)
            put(inside, item, lane, get(outside, item, (lane < real ? lane : real - 1) * step));
      }
  }
}

typedef double pair __attribute__((vector_size(16), aligned(8)));
typedef i64 pair_bits __attribute__((vector_size(16)));

/* Every step does this for every cell. As in torch, a NaN on either side wins. */
static inline void keep_larger(pair *to, const pair *from, i64 pairs) {
  for (i64 index = 0; index < pairs; index++) {
    pair a = from[index], b = to[index];
    pair_bits wins = (a > b) | (a != a);
    to[index] = (pair)((wins & (pair_bits)a) | (~wins & (pair_bits)b));
  }
}

static void reduce(const Worker *worker, const Call *call) {
  const Buffer *source = &call->source, *target = &call->target;
  i64 item = source->item, lane_step = !worker->job->strip || target->width > 1;
  for (i64 row = 0; row < source->rows; row++) {
    i64 lanes = lanes_in_row(worker->job, source, row);
    for (i64 y = 0; y < source->height; y++)
      for (i64 entry = 0; entry < source->entries; entry++) {
        char *from = at(worker, source, row, y, entry);
        char *to = at(worker, target, target->width > 1 ? row : 0, target->height > 1 ? y : 0, entry);
        if (item == 8 && lane_step && call->op == ADD) /* an adjoint does this at every stage */
          for (i64 lane = 0; lane < lanes; lane++) ((double *)to)[lane] += ((double *)from)[lane];
        else if (item == 8 && !worker->job->strip && call->op == MAXIMUM) keep_larger((pair *)to, (pair *)from, lanes / 2);
        else for (i64 lane = 0; lane < lanes; lane++) {
          double a = get(from, item, lane), b = get(to, item, lane * lane_step), larger = a > b ? a : b;
          put(to, item, lane * lane_step, call->op == ADD ? a + b : a != a ? a : larger);
        }
      }
  }
}

static void scan(const Worker *worker, const Call *call) {
  const Buffer *source = &call->source;
  i64 item = source->item, strip = worker->job->strip;
  for (i64 entry = 0; entry < source->entries; entry++)
    for (i64 sample = 0; sample < (strip ? 1 : worker->job->lanes); sample++) {
      double sum = 0;
      for (i64 count = 0; count < source->width; count++) {
        i64 x = call->op == SUM_AFTER ? source->width - 1 - count : count;
        i64 row = strip ? x % strip : x, lane = strip ? x / strip : sample;
        char *to = at(worker, &call->target, row, 0, entry);
        put(to, item, lane, get(to, item, lane) + sum);
        sum += get(at(worker, source, row, 0, entry), item, lane);
      }
    }
}

static void run_kernel(const Worker *worker, const Call *call, i64 first, i64 stop) {
  const View *views = call->views;
  i64 slots = call->slots;
  char *arena = worker->arena, *starts[slots];
  i64 steps[slots], row = first ? first / call->columns : 0, column = first - row * call->columns;
  for (; first < stop; row++, column = 0) {
    i64 count = call->columns - column < stop - first ? call->columns - column : stop - first;
    for (i64 slot = 0; slot < slots; slot++) {
      starts[slot] = arena + views[slot].offset + row * views[slot].row_step + column * views[slot].column_step;
      steps[slot] = views[slot].column_step;
    }
    call->kernel(starts, steps, count, call->lanes, worker->job->tables);
    first += count;
  }
}

/* Units from `first` to `stop` of a call's rows × columns. */
static void run_part(const Worker *worker, const Call *call, i64 first, i64 stop) {
  const Job *job = worker->job;
  char *target = worker->arena + call->target.offset;
  i64 item = call->target.item;
  switch (call->op) {
    case KERNEL: run_kernel(worker, call, first, stop); break;
    case FILL:
      if (call->value == 0) __builtin_memset(target + first * item, 0, (stop - first) * item);
      else for (i64 index = first; index < stop; index++) put(target, item, index, call->value);
      break;
    case COPY:
      __builtin_memcpy(target + first * item, worker->arena + call->source.offset + first * item, (stop - first) * item);
      break;
    case SPREAD: /* what is the same all along x was made in the first strip, and all strips read it */
      for (i64 index = first; index < stop; index++) put(target, item, index, get(target, item, index & -job->lanes));
      break;
    case ADD: case MAXIMUM: reduce(worker, call); break;
    case SUM_BEFORE: case SUM_AFTER: scan(worker, call); break;
    case READ: case WRITE: transfer(worker, call, first, stop); break;
  }
}

static void run_calls(Worker *worker, Calls list) {
  Job *job = worker->job;
  for (const Call *call = list.calls; call < list.calls + list.count && !PEEK(job->is_cancelled); call++) {
    i64 units = call->rows * call->columns;
    if (!call->is_shared) {
      if (worker->rank == 0) run_part(worker, call, 0, units);
      continue;
    }
    /* Neighbouring places may write to the same memory. So the even parts go first, and then the odd ones. */
    for (i64 part = 2 * worker->rank; part < 2 * worker->rank + 2; part++) {
      meet(worker);
      run_part(worker, call, units * part / (2 * job->team), units * (part + 1) / (2 * job->team));
    }
    meet(worker);
  }
}

static int is_running(Worker *worker) {
  const double *flags = (const double *)(worker->arena + worker->job->running);
  int any = 0;
  meet(worker);
  for (i64 lane = 0; lane < worker->job->lanes; lane++) any |= flags[lane] != 0;
  meet(worker);
  return any && !PEEK(worker->job->is_cancelled);
}

static void copy_state(const Worker *worker, i64 to, i64 from) {
  if (worker->rank == 0) __builtin_memcpy(worker->arena + to, worker->arena + from, worker->job->state_bytes);
}

static void run_block(Worker *worker) {
  Job *job = worker->job;
  i64 taken = 0;
  run_calls(worker, job->enter);
  do {
    if (job->tape) copy_state(worker, job->tape + taken * job->state_bytes, job->state);
    run_calls(worker, job->body);
  } while (++taken < job->iterations && is_running(worker));
  while (job->tape && taken--) {
    copy_state(worker, job->state, job->tape + taken * job->state_bytes);
    run_calls(worker, job->body_back);
  }
  run_calls(worker, job->leave);
}

/* One thread's work. The threads of a team share an arena, and take every sample together.
 * Else each takes the next free block. */
void EXPORTED(Job *job, char *arena, i64 rank) {
  Worker worker = {job, arena, rank, -1, 0};
  while (!PEEK(job->is_cancelled)) {
    worker.sample = job->team > 1 ? worker.sample + 1 : TAKE(job->next_sample, job->strip ? 1 : job->lanes);
    if (worker.sample >= job->samples) return;
    run_block(&worker);
  }
}
