// What the projector kernels share. protocol.py defines the discretisation.
//
// Fixed at compile time, so that the arrays they size stay in registers:
//   RANKS    volumes in one launch
//   MOTIONS  functions of time in the motion field, or 0
//   PLANAR   1 in the planar layout

#define THREADS 256
#define INLINE __device__ __forceinline__

// programs.py packs these two structures.
struct alignas(16) View {
    float row[4], column[4], depth[4];  // M
    int window;
    float weights[RANKS + MOTIONS];     // of the volumes, then of the motion
};

struct alignas(16) Sweep {
    int depth, height, width;  // of the tile
    int rows, columns;         // of a window
    int views;                 // those with a weight that is not zero; they follow this structure
    int ranks;                 // volumes that exist, at most RANKS
    int patch_rows, patch_columns, patch_copies;
    float scale, swelling;
    float tallest, widest;     // footprints are cut off at this many pixels
};

INLINE const View& view_of(const Sweep* sweep, int index) {
    return reinterpret_cast<const View*>(sweep + 1)[index];
}

INLINE long long window_start(const Sweep& s, const View& view) {
    return (long long)view.window * s.rows * s.columns;
}

INLINE long long voxel_count(const Sweep& s) { return (long long)s.depth * s.height * s.width; }

INLINE long long voxel_offset(const Sweep& s, int z, int y, int x) {
    return ((long long)z * s.height + y) * s.width + x;
}

struct Index {
    int z, y, x;
};

// The first voxel of this block's brick.
INLINE Index brick_corner(const Sweep& s, int depth, int height, int width) {
    const int across = (s.width + width - 1) / width, down = (s.height + height - 1) / height;
    const int brick = blockIdx.x;
    return {brick / (across * down) * depth, brick / across % down * height, brick % across * width};
}

INLINE long long own_index() { return (long long)blockIdx.x * THREADS + threadIdx.x; }

INLINE float clamped(float value, float low, float high) { return fminf(fmaxf(value, low), high); }

// One side of a footprint. Its ends are measured from pixel `first`, which keeps their digits.
struct Interval {
    int first, start, stop;  // pixels first + start to first + stop - 1 lie in the window
    float low, high;

    INLINE float overlap(int tap) const { return fminf(high, tap + 1.f) - fmaxf(low, (float)tap); }
};

INLINE Interval interval(float centre, float width, int pixels) {
    const float low = clamped(centre - 0.5f * width, -width - 2.f, pixels + 1.f), whole = floorf(low);
    const int first = (int)whole;
    const float high = low - whole + width;
    return {first, max(-first, 0), min((int)high + 1, pixels - first), low - whole, high};
}

// The integral of a window over a footprint.
INLINE float integral(const Sweep& s, const float* window, const Interval& down, const Interval& across) {
    float total = 0.f;
#pragma unroll 1  // footprints are two or three pixels wide
    for (int m = down.start; m < down.stop; ++m) {
        const long long row = (long long)(down.first + m) * s.columns + across.first;
        float along = 0.f;
#pragma unroll 1
        for (int n = across.start; n < across.stop; ++n) along += across.overlap(n) * window[row + n];
        total += down.overlap(m) * along;
    }
    return total;
}

INLINE float contract(const View& view, const float (&values)[RANKS]) {
    float total = 0.f;
#pragma unroll
    for (int k = 0; k < RANKS; ++k) total += view.weights[k] * values[k];
    return total;
}

INLINE void distribute(const View& view, float seen, float (&sums)[RANKS]) {
#pragma unroll
    for (int k = 0; k < RANKS; ++k) sums[k] += view.weights[k] * seen;
}

INLINE void load_voxel(const Sweep& s, const float* tile, long long at, bool inside, float (&values)[RANKS]) {
#pragma unroll
    for (int k = 0; k < RANKS; ++k) values[k] = inside && k < s.ranks ? tile[k * voxel_count(s) + at] : 0.f;
}

INLINE void add_to_voxel(const Sweep& s, float* tile, long long at, const float (&sums)[RANKS]) {
#pragma unroll
    for (int k = 0; k < RANKS; ++k)
        if (k < s.ranks) tile[k * voxel_count(s) + at] += sums[k];
}
