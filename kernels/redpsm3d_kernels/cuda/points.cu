// The general path: any geometry, single slices, and motion.
//
// A thread is one voxel, and keeps its K values and its motion field in registers through all views.
// Axes are numbered z, y, x; in the planar layout z plays no part.

#define BRICK_DEPTH (PLANAR ? 1 : 4)
#define SIDE (PLANAR ? 16 : 8)
#define AXES (3 - PLANAR)
#define CHANNELS (2 * AXES)  // of the field: displacement, then strain
#define PATCH 4096

struct Field {
    float at[MOTIONS ? MOTIONS : 1][CHANNELS];
};

// A thread beyond the tile's faces stands on the nearest voxel, with no mass.
struct Voxel {
    Index index;
    long long offset;
    bool inside;
};

INLINE Voxel own_voxel(const Sweep& s) {
    const Index corner = brick_corner(s, BRICK_DEPTH, SIDE, SIDE);
    const int thread = threadIdx.x;
    const int z = corner.z + thread / (SIDE * SIDE);
    const int y = corner.y + thread / SIDE % SIDE, x = corner.x + thread % SIDE;
    const Index near = {min(z, s.depth - 1), min(y, s.height - 1), min(x, s.width - 1)};
    return {near, voxel_offset(s, near.z, near.y, near.x), z < s.depth && y < s.height && x < s.width};
}

INLINE Field load_field(const Sweep& s, const float* field, const Voxel& voxel) {
    Field own = {};
#pragma unroll
    for (int i = 0; i < MOTIONS * CHANNELS; ++i)
        own.at[i / CHANNELS][i % CHANNELS] = field[i * voxel_count(s) + voxel.offset];
    return own;
}

// A footprint along the detector's rows or columns.
struct Side {
    float slopes[3];  // the gradient of the detector coordinate, times the depth w
    float width;
    Interval pixels;
};

struct Footprint {
    Side down, across;
    float stretch[3];
    float inverse;  // 1 / w
    float mass;     // in a whole pixel, for a value and a gain of 1
    float size, gain;
};

INLINE float apply(const float (&row)[4], const float (&position)[3]) {
    const float flat = row[1] * position[1] + (row[2] * position[2] + row[3]);
    return PLANAR ? flat : row[0] * position[0] + flat;
}

INLINE Side side_of(const Sweep& s, const View& view, const float (&row)[4], const float (&position)[3],
                    const Footprint& f, float limit, int pixels) {
    Side side = {};
    const float centre = apply(row, position) * f.inverse;
#pragma unroll
    for (int a = PLANAR; a < 3; ++a) {
        side.slopes[a] = row[a] - centre * view.depth[a];
        side.width = fmaxf(side.width, fabsf(side.slopes[a]) * f.stretch[a]);
    }
    side.width = fminf(side.width * (f.inverse * s.scale), limit);
    side.pixels = interval(centre, side.width, pixels);
    return side;
}

INLINE Footprint footprint(const Sweep& s, const View& view, const Index& index, const Field& field) {
    Footprint f = {};
    float position[3] = {(float)index.z, (float)index.y, (float)index.x};
    f.stretch[0] = f.stretch[1] = f.stretch[2] = 1.f;
#pragma unroll
    for (int a = PLANAR; a < 3; ++a) {
#pragma unroll
        for (int j = 0; j < MOTIONS; ++j) {
            position[a] += view.weights[RANKS + j] * field.at[j][a - PLANAR];
            f.stretch[a] += view.weights[RANKS + j] * field.at[j][a - PLANAR + AXES];
        }
        f.stretch[a] = fmaxf(f.stretch[a], MIN_STRETCH);
    }
    f.size = f.stretch[0] * f.stretch[1] * f.stretch[2];
    f.gain = MOTIONS ? 1.f + s.swelling * (f.size - 1.f) : 1.f;
    f.inverse = 1.f / fmaxf(apply(view.depth, position), 1e-3f);  // finite even behind the source
    f.across = side_of(s, view, view.column, position, f, s.widest, s.columns);
    if (PLANAR) {
        f.down.pixels = {index.z, 0, index.z < s.rows ? 1 : 0, 0.f, 1.f};
        f.mass = f.inverse / f.across.width;
    } else {
        f.down = side_of(s, view, view.row, position, f, s.tallest, s.rows);
        f.mass = f.inverse * f.inverse / (f.across.width * f.down.width);
    }
    return f;
}

// Voxels draw into a patch of shared memory around the brick's shadow, and each of its pixels is added to the
// window once. The patch has several copies, so that voxels along a ray seldom wait for each other. What
// misses the patch goes straight to the window. Blocks along y of the grid share out the views.
extern "C" __global__ void __launch_bounds__(THREADS)
forward(const Sweep* __restrict__ sweep, const float* __restrict__ tile, float* __restrict__ windows,
        const float* __restrict__ field) {
    __shared__ float patch[PATCH];
    __shared__ int middle[2];

    const Sweep s = *sweep;
    const Voxel voxel = own_voxel(s);
    const Field motion = load_field(s, field, voxel);
    float values[RANKS];
    load_voxel(s, tile, voxel.offset, voxel.inside, values);

    const int thread = threadIdx.x, pixels = s.patch_rows * s.patch_columns, stride = pixels | 1;
    float* copy = patch + (thread + 2 * (thread / SIDE)) % s.patch_copies * stride;
    for (int i = thread; i < s.patch_copies * stride; i += THREADS) patch[i] = 0.f;

    for (int index = blockIdx.y; index < s.views; index += gridDim.y) {
        const View& view = view_of(sweep, index);
        const Footprint f = footprint(s, view, voxel.index, motion);
        const Interval down = f.down.pixels, across = f.across.pixels;
        if (thread == (BRICK_DEPTH / 2 * SIDE + SIDE / 2) * SIDE + SIDE / 2)
            middle[0] = down.first, middle[1] = across.first;
        __syncthreads();

        const int top = middle[0] - s.patch_rows / 2, left = middle[1] - s.patch_columns / 2;
        const float mass = contract(view, values) * f.mass * f.gain;
        float* window = windows + window_start(s, view);
#pragma unroll 1
        for (int m = down.start; m < down.stop && mass != 0.f; ++m) {
#pragma unroll 1
            for (int n = across.start; n < across.stop; ++n) {
                const int row = down.first + m, column = across.first + n;
                const float share = mass * down.overlap(m) * across.overlap(n);
                const int r = row - top, c = column - left;
                if (r >= 0 && r < s.patch_rows && c >= 0 && c < s.patch_columns)
                    atomicAdd(copy + r * s.patch_columns + c, share);
                else
                    atomicAdd(window + (long long)row * s.columns + column, share);
            }
        }
        __syncthreads();

        for (int pixel = thread; pixel < pixels; pixel += THREADS) {
            float total = 0.f;
            for (int c = 0; c < s.patch_copies; ++c) {
                total += patch[c * stride + pixel];
                patch[c * stride + pixel] = 0.f;
            }
            const int row = top + pixel / s.patch_columns, column = left + pixel % s.patch_columns;
            // Nothing was drawn outside the window, so a total that is not zero lies inside.
            if (total != 0.f) atomicAdd(window + (long long)row * s.columns + column, total);
        }
    }
}

// Each voxel gathers from its footprint: no atomics.
extern "C" __global__ void __launch_bounds__(THREADS)
back(const Sweep* __restrict__ sweep, float* __restrict__ tile, const float* __restrict__ windows,
     const float* __restrict__ field) {
    const Sweep s = *sweep;
    const Voxel voxel = own_voxel(s);
    if (!voxel.inside) return;
    const Field motion = load_field(s, field, voxel);
    float sums[RANKS] = {};
    for (int index = 0; index < s.views; ++index) {
        const View& view = view_of(sweep, index);
        const Footprint f = footprint(s, view, voxel.index, motion);
        const float seen = integral(s, windows + window_start(s, view), f.down.pixels, f.across.pixels);
        distribute(view, seen * f.mass * f.gain, sums);
    }
    add_to_voxel(s, tile, voxel.offset, sums);
}

#if MOTIONS

// The window's integral over a footprint, and along its four edges.
struct Edges {
    float total, left, right, top, bottom;
};

INLINE Edges edges_of(const Sweep& s, const float* window, const Interval& down, const Interval& across) {
    Edges e = {};
#pragma unroll 1
    for (int m = down.start; m < down.stop; ++m) {
        const long long row = (long long)(down.first + m) * s.columns + across.first;
        const float share = down.overlap(m);
        float along = 0.f;
#pragma unroll 1
        for (int n = across.start; n < across.stop; ++n) {
            const float pixel = window[row + n];
            along += across.overlap(n) * pixel;
            if (n == 0) e.left += share * pixel;
            if (n == (int)across.high) e.right += share * pixel;
        }
        e.total += share * along;
        if (m == 0) e.top = along;
        if (m == (int)down.high) e.bottom = along;
    }
    return e;
}

// Carry the derivatives by one side's ends back to the position and to the logarithm of the stretch.
INLINE void chain(const Footprint& f, const Side& side, float total, float at_low, float at_high,
                  float (&by_position)[3], float (&by_log_stretch)[3]) {
    const float by_log_width = 0.5f * side.width * (at_high + at_low) - total;
    const float tall = fabsf(side.slopes[0]) * f.stretch[0], deep = fabsf(side.slopes[1]) * f.stretch[1];
    const float wide = fabsf(side.slopes[2]) * f.stretch[2];
    const int longest = tall >= fmaxf(deep, wide) ? 0 : deep >= wide ? 1 : 2;
#pragma unroll
    for (int a = PLANAR; a < 3; ++a) {
        by_position[a] += (at_high - at_low) * f.inverse * side.slopes[a];
        by_log_stretch[a] += a == longest ? by_log_width : 0.f;
    }
}

// Add the gradients of <forward(tile), windows>; by_swelling has one sum for each block. No atomics.
extern "C" __global__ void __launch_bounds__(THREADS)
gradient(const Sweep* __restrict__ sweep, const float* __restrict__ tile, const float* __restrict__ windows,
         const float* __restrict__ field, float* __restrict__ by_tile, float* __restrict__ by_field,
         float* __restrict__ by_swelling) {
    __shared__ float swollen[THREADS];

    const Sweep s = *sweep;
    const Voxel voxel = own_voxel(s);
    const Field motion = load_field(s, field, voxel);
    Field by_motion = {};
    float values[RANKS], sums[RANKS] = {}, by_own_swelling = 0.f;
    load_voxel(s, tile, voxel.offset, voxel.inside, values);

    for (int index = 0; index < s.views && voxel.inside; ++index) {
        const View& view = view_of(sweep, index);
        const Footprint f = footprint(s, view, voxel.index, motion);
        const Edges e = edges_of(s, windows + window_start(s, view), f.down.pixels, f.across.pixels);
        distribute(view, e.total * f.mass * f.gain, sums);

        const float mass = contract(view, values) * f.mass;
        by_own_swelling += mass * e.total * (f.size - 1.f);
        float by_position[3] = {}, by_log_stretch[3] = {};
        chain(f, f.across, e.total, e.left, e.right, by_position, by_log_stretch);
        if (!PLANAR) chain(f, f.down, e.total, e.top, e.bottom, by_position, by_log_stretch);
#pragma unroll
        for (int a = PLANAR; a < 3; ++a) {
            const float by_depth = e.total * f.inverse * (1 - AXES);
            const float moved = mass * f.gain * (by_position[a] + by_depth * view.depth[a]);
            const float by_log = mass * (f.gain * by_log_stretch[a] + e.total * f.size * s.swelling);
            const float strained = f.stretch[a] > MIN_STRETCH ? by_log / f.stretch[a] : 0.f;
#pragma unroll
            for (int j = 0; j < MOTIONS; ++j) {
                by_motion.at[j][a - PLANAR] += view.weights[RANKS + j] * moved;
                by_motion.at[j][a - PLANAR + AXES] += view.weights[RANKS + j] * strained;
            }
        }
    }
    if (voxel.inside) {
        add_to_voxel(s, by_tile, voxel.offset, sums);
#pragma unroll
        for (int i = 0; i < MOTIONS * CHANNELS; ++i)
            by_field[i * voxel_count(s) + voxel.offset] += by_motion.at[i / CHANNELS][i % CHANNELS];
    }

    const int thread = threadIdx.x;
    swollen[thread] = by_own_swelling;
    for (int half = THREADS / 2; half > 0; half /= 2) {
        __syncthreads();
        if (thread < half) swollen[thread] += swollen[thread + half];
    }
    if (thread == 0) by_swelling[blockIdx.x] += swollen[0];
}

#endif
