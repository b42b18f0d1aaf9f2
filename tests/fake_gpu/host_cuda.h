// Enough of CUDA to run the real entry points on the host, one block after another.

#include <math.h>
#include <ucontext.h>

#include <cstring>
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

inline float __ldg(const float* address) { return *address; }
template <class T> void atomicAdd(T* address, T value) { *address += value; }

// Where a kernel has barriers, each thread is a coroutine that runs to its next one. The threads
// take their turns in falling order, so that a missing barrier shows as a wrong sum.
static ucontext_t scheduler;
static std::vector<ucontext_t> contexts;
static unsigned waiting;
static void (*body)(void**);
static void** body_arguments;

inline void __syncthreads() {
    ++waiting;
    swapcontext(&contexts.at(threadIdx.x), &scheduler);
}

// False if only some of the threads reach a barrier.
static bool run_block_with_barriers(unsigned threads) {
    constexpr size_t kStack = 1 << 15;
    static std::vector<char> stacks;
    stacks.resize(threads * kStack), contexts.resize(threads);
    for (unsigned t = 0; t < threads; ++t) {
        getcontext(&contexts[t]);
        contexts[t].uc_stack = {&stacks[t * kStack], 0, kStack}, contexts[t].uc_link = &scheduler;
        makecontext(&contexts[t], [] { body(body_arguments); }, 0);
    }
    do {
        waiting = 0;
        for (threadIdx.x = threads; threadIdx.x--;) swapcontext(&scheduler, &contexts[threadIdx.x]);
    } while (waiting == threads);
    return waiting == 0;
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
            for (threadIdx.x = 0; !has_barriers && threadIdx.x < threads; ++threadIdx.x) call(kernel, arguments); \
        }                                                                                 \
        return true;                                                                      \
    }
