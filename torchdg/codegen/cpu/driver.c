/* Runs a loop of generated kernels, forwards or backwards, on one block of samples after another.
 *
 * A block lives in one arena, whose buffers are [row, y, entry, lane]. The lanes are samples, and a row is one x.
 * Or, for few samples on a large mesh, they share out one sample's mesh: x = lane * lane_x + row * row_x.
 * It follows vectors.h. calls.py mirrors the structures here, and plans the calls. */

int usleep(unsigned);

typedef struct { i64 offset, entries, width, height, rows, item; } Buffer;
typedef struct { char *data; i64 entry_step, x_step, y_step, sample_step; } Tensor;

enum { FAR = 255, ROWS_IN_TURN = 4 };
enum { KERNEL, FILL, COPY, ADD, LARGEST, SUM_BEFORE, SUM_AFTER, SPREAD, READ, WRITE };

typedef struct {
  i64 op, is_shared; /* among the threads of a team; else the first does it all */
  Kernel *kernel;
  const View *views;
  i64 slots, rows, columns, first_lane, lanes;
  i64 row, column, halo; /* its first place on the mesh; and how far past the cells that may change it must go */
  Buffer source, target;
  double value;
  i64 tensor, first_entry, stop_entry;
} Call;

typedef struct { const Call *calls; i64 count; } Calls;

typedef struct {
  Calls enter, body, body_back, leave;
  i64 lanes, lane_x, row_x, team;
  i64 running, state, state_bytes, tape; /* places in the arena; no tape, unless it is to go backwards */
  Buffer active; /* flags, if the program has them */
  i64 reach, distances; /* the place of a byte for each row and y: the faces from there to a cell that may change */
  const Tensor *tensors;
  const double *tables;
  i64 samples, iterations;
  i64 next_sample, arrivals, is_cancelled;
} Job;

typedef struct { Job *job; char *arena; i64 rank, sample, meetings, is_confined; } Worker;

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
  i64 lanes = job->lane_x ? (buffer->width - row * job->row_x + job->lane_x - 1) / job->lane_x : job->lanes;
  return lanes < job->lanes ? lanes : job->lanes;
}

/* Each row of distances has a margin at either end, and so have the rows together: mirrored in planning.py. */
static inline unsigned char *distances_in(const Worker *worker, i64 row) {
  return (unsigned char *)worker->arena + worker->job->distances + (row + 1) * (worker->job->active.height + 3) + 1;
}

static inline unsigned least(unsigned a, unsigned b) { return a < b ? a : b; }

/* From the zeros, by the two passes of Rosenfeld and Pfaltz (1966), doi:10.1145/321356.321357. */
static void find_distances(const Worker *worker) {
  const Job *job = worker->job;
  i64 rows = job->active.rows + 1, height = job->active.height + 1, pitch = height + 2;
  for (i64 sign = 1; sign >= -1; sign -= 2)
    for (i64 count = 0; count < rows; count++) {
      unsigned char *here = distances_in(worker, sign > 0 ? count : rows - 1 - count) + (sign > 0 ? 0 : height - 1);
      unsigned last = FAR;
      for (i64 y = 0; y < height; y++, here += sign) {
        unsigned beside = here[-sign * pitch];
        *here = last = least(least(*here, beside + job->row_x), last + 1);
      }
    }
}

/* A row holds `row_x` cells, so the next one is only a face away from a zero. */
static void seed(const Worker *worker, i64 row, i64 y) {
  unsigned char *here = distances_in(worker, row) + y;
  i64 pitch = worker->job->active.height + 3;
  here[0] = 0, here[pitch] = least(here[pitch], 1), here[-pitch] = least(here[-pitch], 1);
}

/* The whole vectors within reach of a flag may change. Only those that could change before have new flags. */
static void confine(const Worker *worker) {
  const Job *job = worker->job;
  const Buffer *flags = &job->active;
  i64 bytes = (flags->rows + 3) * (flags->height + 3), words = job->lanes * flags->item / 8;
  unsigned char *all = (unsigned char *)worker->arena + job->distances;
  for (int pass = 0; pass < 2; pass++) {
    __builtin_memcpy(all + bytes, all, bytes);
    __builtin_memset(all, FAR, bytes);
    for (i64 row = 0; row < flags->rows; row++) {
      const unsigned char *before = distances_in(worker, row) + bytes;
      const i64 *numbers = (const i64 *)at(worker, flags, row, 0, 0);
      for (i64 y = 0; y < flags->height; y++) {
        i64 any = pass && before[y] <= job->reach;
        if (!pass && !(worker->is_confined && before[y]))
          for (i64 word = 0; word < words; word++) any |= numbers[y * words + word];
        if (any) seed(worker, row, y);
      }
    }
    find_distances(worker);
  }
}

/* Between torch's tensor and the arena. On the way in, spare lanes repeat the last real one. */
#define TRANSFER_OF(type, number) \
  static void transfer_##type(const Worker *worker, const Call *call, i64 first_row, i64 stop_row) { \
    const Job *job = worker->job; \
    const Tensor tensor = job->tensors[call->tensor]; \
    const Buffer buffer = call->target; \
    i64 step = (job->lane_x ? job->lane_x * tensor.x_step : tensor.sample_step) / sizeof(number), op = call->op; \
    i64 ahead = 2 * (buffer.height > 1 ? tensor.y_step : job->row_x * tensor.x_step); \
    for (i64 row = first_row; row < stop_row; row++) { \
      i64 real = job->lane_x ? lanes_in_row(job, &buffer, row) : job->samples - worker->sample; \
      real = real < LANES ? real : LANES; \
      char *start = tensor.data + worker->sample * tensor.sample_step + row * job->row_x * tensor.x_step; \
      for (i64 y = 0; y < buffer.height; y++, start += tensor.y_step) { \
        type *inside = (type *)at(worker, &buffer, row, y, call->first_entry); \
        char *outside = start + call->first_entry * tensor.entry_step; \
        for (i64 left = call->stop_entry - call->first_entry; left; left--, inside++, outside += tensor.entry_step) { \
          __builtin_prefetch(outside + ahead, 0, 2); /* the processor cannot foresee these reads */ \
          if (step == 1 && real == LANES && op == READ) *inside = *(type *)outside; \
          else if (step == 1 && real == LANES) *(type *)outside = *inside; \
          else if (op == WRITE) \
            for (i64 lane = 0; lane < real; lane++) ((number *)outside)[lane * step] = ((number *)inside)[lane]; \
          else for (i64 lane = 0; lane < LANES; lane++) \
            ((number *)inside)[lane] = ((number *)outside)[(lane < real ? lane : real - 1) * step]; \
        } \
      } \
    } \
  }
TRANSFER_OF(f64, double)
TRANSFER_OF(f32, float)

static void add(const Worker *worker, const Call *call) {
  const Buffer *source = &call->source, *target = &call->target;
  i64 item = source->item, lane_step = !worker->job->lane_x || target->width > 1;
  for (i64 row = 0; row < source->rows; row++) {
    i64 lanes = lanes_in_row(worker->job, source, row);
    for (i64 y = 0; y < source->height; y++)
      for (i64 entry = 0; entry < source->entries; entry++) {
        char *from = at(worker, source, row, y, entry);
        char *to = at(worker, target, target->width > 1 ? row : 0, target->height > 1 ? y : 0, entry);
        if (item == 8 && lane_step) /* an adjoint does this at every stage */
          for (i64 lane = 0; lane < lanes; lane++) ((double *)to)[lane] += ((double *)from)[lane];
        else for (i64 lane = 0; lane < lanes; lane++)
          put(to, item, lane * lane_step, get(from, item, lane) + get(to, item, lane * lane_step));
      }
  }
}

/* Of one entry, over the whole mesh. Every step does this for every cell. */
#define LARGEST_OF(type) \
  static void largest_##type(const Worker *worker, const Call *call) { \
    const Buffer *source = &call->source; \
    type *target = (type *)at(worker, &call->target, 0, 0, 0), most = *target; \
    const type *values = (const type *)at(worker, source, 0, 0, 0); \
    i64 rows = source->rows, height = source->height; \
    if (!worker->job->lane_x && !worker->is_confined) height *= rows, rows = 1; /* all lanes and places count */ \
    for (i64 row = 0; row < rows; row++, values += height) { \
      const unsigned char *distances = worker->is_confined ? distances_in(worker, row) : 0; \
      type in_row = most; \
      for (i64 y = 0; y < height; y++) \
        if (!distances || !distances[y]) in_row = MAXIMUM(type, values[y], in_row); \
      most = SELECT(type, FIRST_LANES(lanes_in_row(worker->job, source, row)), in_row, most); \
    } \
    for (i64 lane = 1; worker->job->lane_x && lane < LANES; lane++) \
      most[0] = most[lane] > most[0] || most[lane] != most[lane] ? most[lane] : most[0]; \
    *target = most; \
  }
LARGEST_OF(f64)
LARGEST_OF(f32)

static void scan(const Worker *worker, const Call *call) {
  const Buffer *source = &call->source;
  i64 item = source->item, strip = worker->job->lane_x;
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

/* On some places of one row. */
static inline void run_places(const Worker *worker, const Call *call, i64 row, i64 column, i64 count) {
  const View *views = call->views;
  char *arena = worker->arena, *starts[call->slots + 1];
  i64 slots = call->slots;
  for (i64 slot = 0; slot < slots; slot++) starts[slot] = arena + views[slot].offset;
  if (row || column) /* in 1D, as a rule, neither */
    for (i64 slot = 0; slot < slots; slot++) starts[slot] += row * views[slot].row_step + column * views[slot].column_step;
  if (call->op == KERNEL) call->kernel(starts, views, count, call->first_lane, call->lanes, worker->job->tables);
  else __builtin_memcpy(starts[0], starts[1], count * views[0].column_step);
}

static void run_rows(const Worker *worker, const Call *call, i64 first, i64 stop) {
  i64 row = first ? first / call->columns : 0, column = first - row * call->columns, halo = call->halo;
  for (; first < stop; row++, column = 0) {
    i64 end = column + stop - first < call->columns ? column + stop - first : call->columns;
    first += end - column;
    if (!worker->is_confined || halo >= FAR) {
      run_places(worker, call, row, column, end - column);
      continue;
    }
    const unsigned char *distances = distances_in(worker, call->row + row) + call->column;
    while (column < end) {
      i64 start = column;
      while (column < end && distances[column] <= halo) column++;
      if (column > start) run_places(worker, call, row, start, column - start);
      /* A distance falls by one at most from each place to the next. */
      if (column < end) column += distances[column] - halo;
    }
  }
}

/* Units from `first` to `stop` of a call's rows × columns. */
static void run_part(const Worker *worker, const Call *call, i64 first, i64 stop) {
  const Job *job = worker->job;
  char *target = worker->arena + call->target.offset;
  i64 item = call->target.item;
  switch (call->op) {
    case KERNEL: case COPY: run_rows(worker, call, first, stop); break;
    case FILL:
      if (call->value == 0) __builtin_memset(target + first * item, 0, (stop - first) * item);
      else for (i64 index = first; index < stop; index++) put(target, item, index, call->value);
      break;
    case SPREAD: /* what is the same all along x was made in the first lane, and all lanes read it */
      for (i64 index = first; index < stop; index++) put(target, item, index, get(target, item, index & -job->lanes));
      break;
    case ADD: add(worker, call); break;
    case LARGEST: (item == 8 ? largest_f64 : largest_f32)(worker, call); break;
    case SUM_BEFORE: case SUM_AFTER: scan(worker, call); break;
    case READ: case WRITE: (item == 8 ? transfer_f64 : transfer_f32)(worker, call, first, stop); break;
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
    if (worker->is_confined) { /* the work may be anywhere, so the threads take small parts in turn */
      meet(worker);
      i64 size = ROWS_IN_TURN * call->columns;
      size = size < units / job->team ? size : (units + job->team - 1) / job->team;
      for (i64 first = worker->rank * size; first < units; first += job->team * size)
        run_part(worker, call, first, first + size < units ? first + size : units);
      meet(worker);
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
    if (taken && job->distances) {
      if (worker->rank == 0) confine(worker);
      worker->is_confined = 1;
    }
    run_calls(worker, job->body);
  } while (++taken < job->iterations && is_running(worker));
  worker->is_confined = 0;
  while (job->tape && taken--) {
    copy_state(worker, job->state, job->tape + taken * job->state_bytes);
    run_calls(worker, job->body_back);
  }
  run_calls(worker, job->leave);
}

/* One thread's work. The threads of a team share an arena, and take every sample together.
 * Else each takes the next free block. */
void EXPORTED(Job *job, char *arena, i64 rank) {
  Worker worker = {job, arena, rank, -1, 0, 0};
  while (!PEEK(job->is_cancelled)) {
    worker.sample = job->team > 1 ? worker.sample + 1 : TAKE(job->next_sample, job->lane_x ? 1 : job->lanes);
    if (worker.sample >= job->samples) return;
    run_block(&worker);
  }
}
