// Work on whole arrays, with one thread for each number.

INLINE long long own_index() { return (long long)blockIdx.x * THREADS + threadIdx.x; }

// Multiply each pixel by |Q (r, c, 1)|, taken at its centre. `obliquity` is (views, 3, 3).
extern "C" __global__ void __launch_bounds__(THREADS)
weigh(float* __restrict__ windows, const float* __restrict__ obliquity, long long size, long long rows,
      long long columns) {
    const long long at = own_index(), line = at / columns;
    if (at >= size) return;
    const float* q = obliquity + line / rows * 9;
    const float row = line % rows + 0.5f, column = at % columns + 0.5f;
    float square = 0.f;
#pragma unroll
    for (int a = 0; a < 3; ++a) {
        const float part = q[3 * a] * row + (q[3 * a + 1] * column + q[3 * a + 2]);
        square += part * part;
    }
    windows[at] *= sqrtf(square);
}
