// Work on whole arrays, with one thread for each number.

// Multiply each pixel by |Q (r, c, 1)|, taken at its centre. `obliquity` is (views, 3, 3).
extern "C" __global__ void __launch_bounds__(THREADS)
weigh(long long size, float* __restrict__ windows, const float* __restrict__ obliquity, long long rows,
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

// Copy windows out of a block of rows, or add them to it. `places` has the view, row and column of each in the block.
extern "C" __global__ void __launch_bounds__(THREADS)
exchange(long long size, float* __restrict__ block, float* __restrict__ windows, const float* __restrict__ places,
         long long rows, long long columns, long long height, long long width, long long pasting) {
    const long long at = own_index(), line = at / width;
    if (at >= size) return;
    const float* place = places + line / height * 3;
    const long long row = (long long)place[1] + line % height;
    if (row < 0 || row >= rows) return;
    float& pixel = block[((long long)place[0] * rows + row) * columns + (long long)place[2] + at % width];
    if (pasting) pixel += windows[at];
    else windows[at] = pixel;
}

// Filter along an axis of this `length` and `stride`. Beyond its ends it is mirrored, or else repeats its last value.
extern "C" __global__ void __launch_bounds__(THREADS)
correlate(long long size, const float* __restrict__ source, float* __restrict__ out, const float* __restrict__ taps,
          long long count, long long length, long long stride, long long mirrored) {
    const long long at = own_index();
    if (at >= size) return;
    const int own = at / stride % length, period = 2 * length;
    float total = 0.f;
    for (int tap = 0; tap < count; ++tap) {
        const int wanted = own + tap - count / 2, folded = (wanted % period + period) % period;
        const int place = mirrored ? min(folded, period - 1 - folded) : min(max(wanted, 0), (int)length - 1);
        total += taps[tap] * source[at + (place - own) * stride];
    }
    out[at] = total;
}

// From (any, parts, between, columns, stride) to (any, parts, between, rows, stride), with a matrix for each part.
extern "C" __global__ void __launch_bounds__(THREADS)
along_axis(long long size, const float* __restrict__ source, float* __restrict__ out,
           const float* __restrict__ matrices, long long parts, long long rows, long long columns, long long between,
           long long stride) {
    const long long at = own_index(), outer = at / stride / rows;
    if (at >= size) return;
    const float* row = matrices + (outer / between % parts * rows + at / stride % rows) * columns;
    const float* line = source + outer * columns * stride + at % stride;
    float total = 0.f;
    for (int k = 0; k < columns; ++k) total += row[k] * line[k * stride];
    out[at] = total;
}
