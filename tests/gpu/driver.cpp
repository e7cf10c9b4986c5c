// A stand-in for libcuda.so.1, which NVIDIA's own bindings load. It keeps the driver's documented rules on contexts,
// streams and capture, and runs a graph on the host, with its blocks in a shuffled order.

#include <dlfcn.h>

#include <algorithm>
#include <map>
#include <numeric>
#include <random>
#include <string>
#include <thread>
#include <vector>

#ifdef __SANITIZE_THREAD__
constexpr unsigned WORKERS = 3;  // CUDA's threads are dealt out among them at random, so that any two may race
#else
constexpr unsigned WORKERS = 1;
#endif

enum { OK, INVALID_VALUE, NOT_INITIALIZED = 3, INVALID_DEVICE = 101, INVALID_IMAGE = 200, INVALID_CONTEXT,
       ILLEGAL_STATE = 401, NOT_FOUND = 500, CAPTURE_UNSUPPORTED = 900 };

struct Entry { void (*run)(void **, unsigned, unsigned); unsigned sizes[16]; };
struct Launch { const Entry *entry; unsigned blocks, threads; std::vector<std::vector<char>> arguments; };
using Graph = std::vector<Launch>;
struct Stream { Graph *capture = nullptr; };

static std::map<std::string, long> calls, failures;
static int version = 99000, primary;
static thread_local int depth;
static std::mt19937 generator;

#define CALL calls[__func__]++; if (failures[__func__]) return failures[__func__]
#define CALL_IN_CONTEXT CALL; if (!depth) return INVALID_CONTEXT

static bool is_default(Stream *stream) { return (size_t)stream <= 2; }

static void run(Launch &launch) {
  std::vector<void *> arguments;
  for (auto &argument : launch.arguments) arguments.push_back(argument.data());
  std::vector<unsigned> blocks(launch.blocks), threads(launch.threads);
  for (auto *order : {&blocks, &threads}) {
    std::iota(order->begin(), order->end(), 0);
    std::shuffle(order->begin(), order->end(), generator);
  }
  auto work = [&](unsigned worker) {
    for (unsigned block : blocks)
      for (unsigned place = (worker + block) % WORKERS; place < launch.threads; place += WORKERS)
        launch.entry->run(arguments.data(), block, threads[place]);
  };
  std::vector<std::thread> others;
  for (unsigned worker = 1; worker < WORKERS; worker++) others.emplace_back(work, worker);
  work(0);
  for (auto &other : others) other.join();
}

extern "C" {

long count_of(const char *name) { return calls[name]; }
long count_of_all() { long sum = 0; for (auto &call : calls) sum += call.second; return sum; }
void make_fail(const char *name, int status) { failures[name] = status; }
void set_version(int number) { version = number; }
int pushed_contexts() { return depth; }

int cuGetProcAddress_v2(const char *name, void **function, int, unsigned long long, int *) {
  static void *self = dlopen("libcuda.so.1", RTLD_NOW | RTLD_NOLOAD);
  *function = dlsym(self, name);
  return OK;
}

int cuInit(unsigned flags) { CALL; return flags ? INVALID_VALUE : OK; }
int cuDriverGetVersion(int *number) { CALL; *number = version; return OK; }

int cuDeviceGet(int *device, int ordinal) {
  CALL;
  *device = ordinal;
  return !calls["cuInit"] ? NOT_INITIALIZED : ordinal ? INVALID_DEVICE : OK;
}

int cuDevicePrimaryCtxRetain(void **context, int) { CALL; *context = &primary; return OK; }
int cuCtxPushCurrent(void *context) { CALL; return context == &primary ? (depth++, OK) : INVALID_CONTEXT; }
int cuCtxPopCurrent(void **context) { CALL_IN_CONTEXT; depth--; *context = &primary; return OK; }

// Here an image is the path of a shared library.
int cuModuleLoadData(void **module, const char *image) {
  CALL_IN_CONTEXT;
  return (*module = dlopen(image, RTLD_NOW)) ? OK : INVALID_IMAGE;
}

int cuModuleGetFunction(void **function, void *module, const char *name) {
  CALL_IN_CONTEXT;
  return (*function = dlsym(module, (std::string(name) + "_entry").c_str())) ? OK : NOT_FOUND;
}

int cuStreamCreate(Stream **stream, unsigned) { CALL_IN_CONTEXT; *stream = new Stream; return OK; }
int cuStreamDestroy(Stream *stream) { CALL_IN_CONTEXT; delete stream; return OK; }

int cuStreamBeginCapture(Stream *stream, int) {
  CALL_IN_CONTEXT;
  if (is_default(stream)) return CAPTURE_UNSUPPORTED;
  return stream->capture ? ILLEGAL_STATE : (stream->capture = new Graph, OK);
}

int cuStreamEndCapture(Stream *stream, Graph **graph) {
  CALL_IN_CONTEXT;
  if (is_default(stream) || !stream->capture) return ILLEGAL_STATE;
  *graph = stream->capture, stream->capture = nullptr;
  return OK;
}

int cuLaunchKernel(const Entry *entry, unsigned blocks, unsigned grid_y, unsigned grid_z, unsigned threads,
                   unsigned block_y, unsigned block_z, unsigned, Stream *stream, char **arguments, void **extra) {
  CALL_IN_CONTEXT;
  if (!blocks || !threads || threads > 128 || grid_y * grid_z * block_y * block_z != 1 || extra) return INVALID_VALUE;
  Launch launch{entry, blocks, threads, {}};
  for (int i = 0; entry->sizes[i]; i++) launch.arguments.emplace_back(arguments[i], arguments[i] + entry->sizes[i]);
  if (!is_default(stream) && stream->capture) stream->capture->push_back(launch);
  else run(launch);
  return OK;
}

int cuGraphInstantiateWithFlags(Graph **executable, Graph *graph, unsigned long long) {
  CALL_IN_CONTEXT;
  *executable = new Graph(*graph);
  return OK;
}

int cuGraphLaunch(Graph *executable, Stream *) {
  CALL_IN_CONTEXT;
  for (Launch &launch : *executable) run(launch);
  return OK;
}

int cuGraphDestroy(Graph *graph) { CALL; delete graph; return OK; }
int cuGraphExecDestroy(Graph *executable) { CALL; delete executable; return OK; }
}
