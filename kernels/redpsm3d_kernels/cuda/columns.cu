// The fast path: upright geometry, no motion.
//
// A block takes a brick of 8 x 8 columns, 16 voxels tall. A thread keeps the K values of 4 voxels of one
// column in registers through all views, so the tile is touched once, in whole 32-byte sectors.

#define SIDE 8
#define COLUMNS (SIDE * SIDE)
#define RUN 4
#define TALL (RUN * THREADS / COLUMNS)

// Where one column of a brick falls. Its voxel z covers the rows from base + z step to base + (z + 1) step.
struct Column {
    float centre, width, base, step;
    float mass;  // of a voxel of value 1, for each pixel of width
};

INLINE Column column_in(const View& view, int z, int y, int x) {
    const float inverse = 1.f / (view.depth[2] * x + (view.depth[1] * y + view.depth[3]));
    const float centre = (view.column[2] * x + (view.column[1] * y + view.column[3])) * inverse;
    const float width = inverse * fmaxf(fabsf(view.column[1] - centre * view.depth[1]),
                                        fabsf(view.column[2] - centre * view.depth[2]));
    const float base = view.row[0] * (z - 0.5f) + (view.row[2] * x + (view.row[1] * y + view.row[3]));
    return {centre, width, base * inverse, view.row[0] * inverse, inverse * inverse / width};
}

// The contracted brick goes to shared memory, where each pixel under it gathers its sum. That leaves one
// atomic addition for a pixel, about one for five voxels. Blocks along y of the grid share out the views.
extern "C" __global__ void __launch_bounds__(THREADS)
forward(const Sweep* __restrict__ sweep, const float* __restrict__ tile, float* __restrict__ windows) {
    __shared__ float contracted[COLUMNS][TALL + 1];  // the odd stride spreads columns over the banks
    __shared__ float lefts[COLUMNS], widths[COLUMNS], bases[COLUMNS], slices_a_row[COLUMNS], masses[COLUMNS];
    __shared__ int boxes[2][4];  // top, left, -bottom, -right; one is reset while the other is in use

    const Sweep s = *sweep;
    const Index corner = brick_corner(s, TALL, SIDE, SIDE);
    const int thread = threadIdx.x, own = thread % COLUMNS, run = thread / COLUMNS * RUN;
    const int y = corner.y + own / SIDE, x = corner.x + own % SIDE;
    const int tall = min(TALL, s.depth - corner.z), nowhere = 1 << 29;
    const bool inside = y < s.height && x < s.width;

    float values[RUN][RANKS];
#pragma unroll
    for (int i = 0; i < RUN; ++i)
        load_voxel(s, tile, voxel_offset(s, corner.z + run + i, y, x), inside && run + i < tall, values[i]);
    if (thread < 4) boxes[0][thread] = nowhere;
    __syncthreads();

    for (int index = blockIdx.y, turn = 0; index < s.views; index += gridDim.y, turn ^= 1) {
        const View& view = view_of(sweep, index);
        int* box = boxes[turn];
#pragma unroll
        for (int i = 0; i < RUN; ++i) contracted[own][run + i] = contract(view, values[i]);
        if (thread < COLUMNS) lefts[own] = widths[own] = 0.f;
        if (thread < COLUMNS && inside) {
            const Column c = column_in(view, corner.z, y, x);
            const float left = c.centre - 0.5f * c.width, end = c.base + tall * c.step;
            lefts[own] = left, widths[own] = c.width, masses[own] = c.mass;
            bases[own] = c.base, slices_a_row[own] = 1.f / c.step;
            atomicMin(box + 0, (int)clamped(fminf(c.base, end), 0.f, s.rows));
            atomicMin(box + 1, (int)clamped(left, 0.f, s.columns));
            atomicMin(box + 2, -(int)clamped(fmaxf(c.base, end) + 1.f, 0.f, s.rows));
            atomicMin(box + 3, -(int)clamped(left + c.width + 1.f, 0.f, s.columns));
        }
        __syncthreads();

        if (thread < 4) boxes[turn ^ 1][thread] = nowhere;
        const int rows = -box[2] - box[0], pixels = rows * (-box[3] - box[1]);
        float* window = windows + window_start(s, view);
        // Rows run fastest, so that the threads of a warp skip the same columns of voxels.
        for (int pixel = thread; pixel < pixels; pixel += THREADS) {
            const int row = box[0] + pixel % rows, column = box[1] + pixel / rows;
            float total = 0.f;
            for (int c = 0; c < COLUMNS; ++c) {
                const float left = lefts[c] - column;
                const float across = fminf(left + widths[c], 1.f) - fmaxf(left, 0.f);
                if (across <= 0.f) continue;
                const float from = (row - bases[c]) * slices_a_row[c], to = from + slices_a_row[c];
                const float low = clamped(fminf(from, to), 0.f, tall);
                const float high = clamped(fmaxf(from, to), 0.f, tall);
                float along = 0.f;
                for (int z = (int)low; z < high; ++z)
                    along += contracted[c][z] * (fminf(high, z + 1.f) - fmaxf(low, (float)z));
                total += along * across * masses[c];
            }
            if (total != 0.f) atomicAdd(window + (long long)row * s.columns + column, total);
        }
        __syncthreads();
    }
}

// Each voxel gathers from its footprint: no atomics.
extern "C" __global__ void __launch_bounds__(THREADS)
back(const Sweep* __restrict__ sweep, float* __restrict__ tile, const float* __restrict__ windows) {
    const Sweep s = *sweep;
    const Index corner = brick_corner(s, TALL, SIDE, SIDE);
    const int thread = threadIdx.x, own = thread % COLUMNS, run = thread / COLUMNS * RUN;
    const int y = corner.y + own / SIDE, x = corner.x + own % SIDE;
    if (corner.z + run >= s.depth || y >= s.height || x >= s.width) return;

    float sums[RUN][RANKS] = {};
    for (int index = 0; index < s.views; ++index) {
        const View& view = view_of(sweep, index);
        const Column c = column_in(view, corner.z, y, x);
        const Interval across = interval(c.centre, c.width, s.columns);
        const float height = fabsf(c.step), mass = c.mass / height;
        const float* window = windows + window_start(s, view);
#pragma unroll
        for (int i = 0; i < RUN; ++i) {
            const Interval down = interval(c.base + (run + i + 0.5f) * c.step, height, s.rows);
            distribute(view, mass * integral(s, window, down, across), sums[i]);
        }
    }
#pragma unroll
    for (int i = 0; i < RUN; ++i)
        if (corner.z + run + i < s.depth)
            add_to_voxel(s, tile, voxel_offset(s, corner.z + run + i, y, x), sums[i]);
}
