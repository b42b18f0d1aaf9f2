// Enough of CUDA to run the real entry points on the host, one block after another.

#include <math.h>
#include <setjmp.h>
#include <ucontext.h>

#include <cstring>
#include <set>
#include <string>
#include <type_traits>
#include <utility>
#include <vector>

#define __CUDACC__
#define __device__
#define __global__
#define __forceinline__ inline
#define __launch_bounds__(...)
#define __shared__ static

static struct { unsigned x; } threadIdx, blockIdx;

// While `sectors_counted` is set: the runs of 32 bytes that a warp touches in its first access, its second, and so on.
extern "C" {
long long sectors_counted, sectors, steps;
}
static std::vector<std::set<size_t>> touched;
static size_t step;

static void touch(const void* address) {
    if (step == touched.size()) touched.emplace_back();
    touched[step++].insert(size_t(address) / 32);
}

static void end_thread() {
    step = 0;
    if (threadIdx.x % 32 < 31) return;
    for (const auto& each : touched) sectors += each.size(), ++steps;
    touched.clear();
}

inline float __ldg(const float* address) {
    if (sectors_counted) touch(address);
    return *address;
}
template <class T> void atomicAdd(T* address, T value) {
    if (sectors_counted) touch(address);
    *address += value;
}

// Where a kernel has barriers, each thread is a coroutine that runs to its next one. The threads
// take their turns in falling order, so that a missing barrier shows as a wrong sum.
// They switch by jumps, since swapcontext makes a system call.
static jmp_buf scheduler, threads_at[GG_BLOCK];
static unsigned waiting;
static void (*body)(void**);
static void** body_arguments;

__attribute__((noinline)) static void switch_to(jmp_buf there, jmp_buf here) {
    if (!_setjmp(here)) _longjmp(there, 1);
}

inline void __syncthreads() {
    ++waiting;
    switch_to(scheduler, threads_at[threadIdx.x]);
}

static void start_threads() {
    static char stacks[GG_BLOCK][1 << 15];
    static ucontext_t context;
    for (threadIdx.x = 0; threadIdx.x < GG_BLOCK; ++threadIdx.x) {
        getcontext(&context);
        context.uc_stack = {stacks[threadIdx.x], 0, sizeof stacks[0]};
        makecontext(&context, [] { for (;; body(body_arguments)) switch_to(scheduler, threads_at[threadIdx.x]); }, 0);
        if (!_setjmp(scheduler)) setcontext(&context);
    }
}

// False if only some of the threads reach a barrier.
static bool run_block_with_barriers(unsigned threads) {
    static bool are_idle = false;
    if (!are_idle) start_threads();
    do {
        waiting = 0;
        for (threadIdx.x = threads; threadIdx.x--;) switch_to(threads_at[threadIdx.x], scheduler);
    } while (waiting == threads);
    return are_idle = waiting == 0;
}

template <class T> std::string type_name() {
    using Bare = std::remove_cv_t<std::remove_pointer_t<T>>;
    const char* kind = std::is_class_v<Bare> ? "V" : std::is_floating_point_v<Bare> ? "f" : "i";
    return (std::is_pointer_v<T> ? "*" : "") + (kind + std::to_string(sizeof(Bare)));
}

template <class... Parameters> const char* signature(void (*)(Parameters...)) {
    static const std::string text = (... + (type_name<Parameters>() + " "));
    return text.c_str();
}

// As cuLaunchKernel does, takes each argument's bytes on trust.
template <class... Parameters, size_t... Position>
void call(void (*kernel)(Parameters...), void** arguments, std::index_sequence<Position...>) {
    kernel(*static_cast<Parameters*>(arguments[Position])...);
}
template <class... Parameters> void call(void (*kernel)(Parameters...), void** arguments) {
    call(kernel, arguments, std::index_sequence_for<Parameters...>{});
}

#define EXPORT(kernel, has_barriers)                                                      \
    extern "C" const char* signature_##kernel() { return signature(kernel); }             \
    extern "C" bool launch_##kernel(unsigned blocks, unsigned threads, void** arguments) { \
        body = [](void** given) { call(kernel, given); }, body_arguments = arguments;     \
        for (blockIdx.x = 0; blockIdx.x < blocks; ++blockIdx.x) {                         \
            if (has_barriers && !run_block_with_barriers(threads)) return false;          \
            for (threadIdx.x = 0; !has_barriers && threadIdx.x < threads; ++threadIdx.x)  \
                call(kernel, arguments), end_thread();                                    \
        }                                                                                 \
        return true;                                                                      \
    }
