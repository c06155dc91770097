// Enough of CUDA to run the product's kernels on the host.
//
// Blocks run one after another. The threads of a block are fibres that switch at __syncthreads(). They take
// their turns forwards in one block and backwards in the next, so that a missing barrier gives a wrong answer.

#include <stdlib.h>
#include <ucontext.h>

#include <utility>

#define __global__
#define __device__
#define __forceinline__ inline __attribute__((always_inline))
#define __launch_bounds__(threads)
#define __shared__ static

struct Dim3 {
    unsigned x, y, z;
};
static Dim3 threadIdx, blockIdx, blockDim, gridDim;

// As on a GPU, the lesser of a number and NaN is the number.
__forceinline__ float host_fminf(float a, float b) { return b != b || a < b ? a : b; }
__forceinline__ float host_fmaxf(float a, float b) { return b != b || a > b ? a : b; }
#define fminf host_fminf
#define fmaxf host_fmaxf
#define fabsf __builtin_fabsf
#define floorf __builtin_floorf
#define sqrtf __builtin_sqrtf
#define sinpif(x) (float)__builtin_sin(3.141592653589793 * (x))
#define cospif(x) (float)__builtin_cos(3.141592653589793 * (x))
__forceinline__ int min(int a, int b) { return a < b ? a : b; }
__forceinline__ int max(int a, int b) { return a > b ? a : b; }
__forceinline__ void atomicAdd(float* target, float value) { *target += value; }
__forceinline__ void atomicMin(int* target, int value) { *target = min(*target, value); }
__forceinline__ void atomicMax(unsigned long long* target, unsigned long long value) {
    if (value > *target) *target = value;
}

namespace grid {

constexpr int MAX_THREADS = 1024, STACK_BYTES = 32 * 1024;
typedef void* Place[5];  // for __builtin_setjmp, which unlike swapcontext makes no system call
static Place scheduler, fibres[MAX_THREADS];
static unsigned made, finished;
static void (*body)(void**);
static void** arguments;

__attribute__((noipa)) static void jump(Place to) { __builtin_longjmp(to, 1); }

__attribute__((noipa)) static void transfer(Place from, Place to) {
    if (!__builtin_setjmp(from)) jump(to);
}

static void yield() { transfer(fibres[threadIdx.x], scheduler); }

static void fibre() {
    for (;;) {
        yield();
        body(arguments);
        ++finished;
    }
}

__attribute__((noipa)) static void make_fibre() {
    static ucontext_t context;
    getcontext(&context);
    // Stacks of one size would all fall on the same lines of the cache.
    context.uc_stack.ss_size = STACK_BYTES + made % 64 * 192;
    context.uc_stack.ss_sp = malloc(context.uc_stack.ss_size);
    makecontext(&context, fibre, 0);
    threadIdx.x = made++;
    if (!__builtin_setjmp(scheduler)) setcontext(&context);
}

// False if only some threads of a block reach a barrier.
static bool run(void (*kernel)(void**), const unsigned* shape, void** values) {
    gridDim = {shape[0], shape[1], 1}, blockDim = {shape[2], 1, 1}, body = kernel, arguments = values;
    while (made < blockDim.x) make_fibre();
    for (blockIdx.y = 0; blockIdx.y < gridDim.y; ++blockIdx.y)
        for (blockIdx.x = 0; blockIdx.x < gridDim.x; ++blockIdx.x) {
            for (finished = 0; !finished;)
                for (unsigned turn = 0; turn < blockDim.x; ++turn) {
                    threadIdx.x = blockIdx.x % 2 ? blockDim.x - 1 - turn : turn;
                    transfer(scheduler, fibres[threadIdx.x]);
                }
            if (finished != blockDim.x) return made = 0, false;
        }
    return true;
}

// A kernel's parameters as NumPy's type characters; P is a pointer.
template <class T> constexpr char code = '?';
template <class T> constexpr char code<T*> = 'P';
template <> constexpr char code<long long> = 'q';

template <class... T> const char* signature(void (*)(T...)) {
    static const char codes[] = {code<T>..., 0};
    return codes;
}

template <class... T, size_t... I> void call(void (*kernel)(T...), void** values, std::index_sequence<I...>) {
    kernel(*static_cast<T*>(values[I])...);
}

template <class... T> void call(void (*kernel)(T...), void** values) {
    call(kernel, values, std::index_sequence_for<T...>());
}

}  // namespace grid

#define __syncthreads grid::yield

#define EXPORT(kernel)                                                                  \
    extern "C" const char* signature_of_##kernel() { return grid::signature(kernel); }  \
    extern "C" int launch_##kernel(const unsigned* shape, void** values) {              \
        return grid::run([](void** given) { grid::call(kernel, given); }, shape, values); \
    }
